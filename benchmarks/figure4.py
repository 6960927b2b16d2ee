"""What would explain Figure 4 of the paper. Each size is fitted to the one number it explains."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import brentq

import qutip_qif as qif

drive = qif.synthesize(qif.bandpass(1.0, 0.25, 16.0))
scales = np.linspace(0.5, 1.5, 21)


def detuned(megahertz: float) -> np.ndarray:
    """⟨σz⟩ over the drive's scale, at a detuning."""
    return qif.scan(drive, drive_scale=scales, detuning=2 * np.pi * megahertz).z


# Fig. 4a: the detuning, or the white drive noise, at which the worst ⟨σz⟩ is 0.8.
# That noise gives ⟨σz⟩ = exp(-level × scale² × energy / 4).
detuning = brentq(lambda f: detuned(f).min() - 0.8, 0, 0.8)
level = -4 * np.log(0.8) / (1.5**2 * drive.analysis.energy)
noisy = qif.scan(drive, drive_scale=scales, noise=qif.DriveNoise(qif.White(level)), seed=1)

# Fig. 4b: the drive noise at which ⟨σz⟩ falls to 1/e in 2.7 ms, beside a T1 of 4 ms.
durations = np.geomspace(30, 8000, 13)
filters = {t: qif.synthesize(qif.bandpass(1.0, 1 / t, t)) for t in durations}
energies = np.array([each.analysis.energy for each in filters.values()])
t1 = qif.Relaxation(4000)
relaxed = qif.scan(filters, noise=t1).z.values
shifted = qif.scan(filters, noise=t1, detuning=2 * np.pi * detuning).z
missing = np.interp(2700, durations, 1 + np.log(relaxed))
weak = 4 * missing / np.interp(2700, durations, energies)

fig, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
left.plot(scales, detuned(detuning), label=f"detuning of {detuning:.2f} MHz")
left.plot(scales, noisy.z, "--", label=f"drive noise of {level:.2g}/MHz")
left.set(xlabel="drive scale", ylabel="⟨σz⟩", title="fitted to 0.8 (Fig. 4a)")
left.legend()
right.semilogx(durations, shifted, label=f"detuning of {detuning:.2f} MHz")
for each, style in [(level, "--"), (weak, ":")]:
    z = relaxed * np.exp(-each * energies / 4)
    right.semilogx(durations, z, style, label=f"drive noise of {each:.2g}/MHz")
right.set(xlabel="duration (µs)", ylabel="⟨σz⟩", title="fitted to 2.7 ms (Fig. 4b)")
right.legend()
fig.savefig("figure4.png")
