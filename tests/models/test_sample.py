import itertools
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import qutip
import xarray
from common import DRIVE, PINK, final, vector
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import qutip_qif as qif
from qutip_qif import nv

CARBON = nv.spin_one(500, isotope=None, nuclei=[nv.Nucleus("13C", perpendicular=0.1)])
SEVERAL = [("13C", 0.2, 0.15), ("13C", -0.05, 0.3), ("1H", 0.02, 0.04)]


def sample(gauss, couplings, **options):
    nuclei = [nv.Nucleus(s, parallel=a, perpendicular=b) for s, a, b in couplings]
    return nv.spin_one(gauss, nuclei=nuclei, **{"isotope": None} | options)


@pytest.mark.parametrize(
    ("n", "xy8", "smooth"),
    [(48, -0.8256, -0.8763), (16, -0.966, 1), (96, 0.9667, 1), (192, 0.9792, 1)],
)
def test_one_carbon_against_a_brute_force_propagator(n, xy8, smooth):
    both = {
        "xy8": qif.xy8(n, 44.44, pi_duration=0.04),
        "qif": qif.synthesize(qif.bandpass(n / 88.88, 1 / 44.44, 44.44)),
    }
    assert_allclose(qif.scan(both, model=CARBON).z, [xy8, smooth], atol=3e-4)
    assert final(both["xy8"], model=CARBON)[2] == pytest.approx(xy8, abs=3e-4)


def test_a_tilted_field_against_a_lab_frame_integration():
    trains = {t: qif.xy8(16, 16 * t, pi_duration=0.025) for t in (0.35, 0.36, 0.37, 0.38, 0.39)}
    tilted, axial = (nv.spin_one(394, polarization=0, tilt_degrees=angle) for angle in (2.6, 0))
    assert_allclose(qif.scan(trains, model=tilted).z, [0.36, -0.30, -0.75, -0.67, -0.10], atol=0.01)
    assert qif.scan(trains, model=axial).z.min() > 0.99


@pytest.mark.parametrize("spacing", [0.31, 0.77, 1.4])
def test_ideal_pulses_give_the_product_over_nuclei(spacing):
    product = 1
    for species, parallel, perpendicular in SEVERAL:
        free = np.array([0, 0, -400 * {"13C": 1.07084e-3, "1H": 4.25775e-3}[species]])
        a, b = (
            Rotation.from_rotvec(np.pi * spacing * f)
            for f in (free, free - [perpendicular, 0, parallel])
        )
        product *= (((a * b * b * a) ** 4).inv() * (b * a * a * b) ** 4).as_quat()[3]
    z = qif.scan(qif.cpmg(8, 8 * spacing, pi_duration=0), model=sample(400, SEVERAL)).z
    assert z == pytest.approx(product, abs=1e-9)


def test_several_nuclei_against_simos():
    simos = pytest.importorskip("simos")
    spins = [{"name": f"n{i}", "val": 0.5} for i in range(len(SEVERAL))]
    s = simos.System([{"name": "S", "val": 1}, *spins], method="qutip")
    zero, minus, plus = 1 - s.Sz * s.Sz, s.Sz * (s.Sz - 1) / 2, s.Sz * (s.Sz + 1) / 2
    static = 2 * np.pi * 2 * 2.8 * 400 * plus
    for i, (species, parallel, perpendicular) in enumerate(SEVERAL):
        x, z = getattr(s, f"n{i}x"), getattr(s, f"n{i}z")
        gamma = {"13C": simos.yC13, "1H": simos.yH1}[species] * 1e-10  # rad/µs a gauss
        static += -gamma * 400 * z + 2 * np.pi * s.Sz * (parallel * z + perpendicular * x)
    # Both outer levels take a photon, so they see the same phase of the drive.
    across = s.Sx / 2**0.5
    quadrature = 1j * (s.Sz * s.Sz * across - across * s.Sz * s.Sz)
    train, rho = qif.xy8(16, 16 * 1.05, pi_duration=0.05), zero.unit()
    for start, stop in itertools.pairwise(train.breakpoints):
        x, y, _ = train.fields((start + stop) / 2)[:, 0]
        rho = simos.evol(static + x * across + y * quadrature, stop - start, rho)
    theirs = qutip.expect(zero - minus, rho)
    assert abs(theirs) < 0.9
    assert qif.scan(train, model=sample(400, SEVERAL)).z == pytest.approx(theirs, abs=1e-3)


def test_a_whole_tensor_gives_the_lines_of_the_full_hamiltonian():
    tensor = np.array([[12.0, 0, 3], [0, 9, 0], [3, 0, 14]])
    model = nv.spin_one(
        300, isotope=None, tilt_degrees=5, nuclei=[nv.Nucleus("13C", tensor=tensor)]
    )
    S, I = (  # noqa: E741
        [qutip.expand_operator(qutip.jmat(j, axis), [3, 2], k) for axis in "xyz"]
        for k, j in enumerate((1, 0.5))
    )
    field = 300 * np.array([np.sin(np.radians(5)), 0, np.cos(np.radians(5))])
    H = 2870 * S[2] ** 2 + sum(b * (2.8 * s - 1.07084e-3 * i) for b, s, i in zip(field, S, I))
    H += sum(tensor[a, b] * S[a] * I[b] for a in range(3) for b in range(3))
    ours = np.linalg.eigvalsh([model.static.full()[k : k + 2, k : k + 2] for k in (0, 2, 4)]) / (
        2 * np.pi
    )
    theirs = H.eigenenergies().reshape(3, 2)
    assert_allclose(np.diff(ours), np.diff(theirs), atol=1e-8)
    assert_allclose(ours[2] - ours[1], theirs[2] - theirs[1], atol=1e-8)
    assert ours[1].mean() == pytest.approx(ours[0].mean(), abs=1e-8)  # the drive is on resonance


MODELS = [
    CARBON,
    nv.spin_one(30, isotope="14N", polarization=0.5),
    nv.spin_one(60, polarization=0, tilt_degrees=10),
    qif.transmon(-150),
    nv.lab_frame(40),
]
PROTOCOLS = [
    qif.synthesize(qif.bandpass(4, 2, 0.5, phase=1)),
    qif.xy4(4, 0.4),
    qif.repeat(qif.hahn(0.15, shape="cosine"), 3),
    qif.from_samples([0, 0.1, 0.2, 0.3], [[0, 30, -9, 0], [5, 2, 25, 0], [1, -9, 0, 3]]),
    qif.cpmg(2, 0.5, pi_duration=0),
]
NOISES = [
    qif.Relaxation(3, 2, 0.2),
    qif.OneOverF(3, 1e-2, 10),
    qif.QuasiStatic(3),
    qif.DriveNoise(qif.OneOverF(0.05, 0.1, 20)),
    qif.DriveNoise(qif.QuasiStatic(0.1)),
    qif.Lines([-3, 5], [1, 2]),
]


@pytest.mark.parametrize("examples", [8, pytest.param(80, marks=pytest.mark.study)])
@pytest.mark.filterwarnings("ignore:a bath with this excited_population")
def test_compiled_path_equals_qutip(examples):
    @settings(max_examples=examples)
    @given(st.integers(0, 10**6))
    def check(seed):
        random = np.random.default_rng(seed)
        model, protocol = [None, *MODELS][random.integers(6)], PROTOCOLS[random.integers(5)]
        if model is MODELS[-1] and protocol is PROTOCOLS[-1]:
            return
        run = {"model": model, "noise": [each for each in NOISES if random.random() < 0.25]}
        if model is not None and NOISES[0] in run["noise"] and NOISES[4] in run["noise"]:
            run["noise"].remove(NOISES[4])  # mesolve would take minutes over its many drives
        run |= {"detuning": random.normal(0, 5), "drive_scale": random.uniform(0.7, 1.3)}
        if random.random() < 0.5:
            run |= {"frequency": random.uniform(0, 5), "amplitude": 3, "phase": 1}
        if random.random() < 0.3:
            run["signal"] = [qif.Tone(2, 1), lambda t: 2.0 * (t > 0.17)]
        dims = [2] if model is None or random.random() < 0.7 else model.static.dims[0]
        run |= {"state": qutip.rand_dm(dims, seed=seed), "seed": seed, "trajectories": 2}
        ours, theirs = (qif.scan(protocol, engine=e, **run) for e in ("batch", "qutip"))
        xarray.testing.assert_allclose(ours, theirs, atol=1e-6, rtol=0)

    check()


def test_lanes_that_share_their_exponentials_equal_lanes_on_their_own():
    run = {"model": MODELS[2], "frequency": 3, "amplitude": 2, "noise": NOISES[0]}
    shifts, scales = np.linspace(-9, 9, 40), [0.9, 1.1]
    for protocol in PROTOCOLS[:2]:
        many = qif.scan(protocol, detuning=shifts, drive_scale=scales, **run)
        one = qif.scan(protocol, detuning=shifts[7], drive_scale=1.1, engine="qutip", **run)
        assert_allclose(many.isel(detuning=7, drive_scale=1).to_array(), one.to_array(), atol=1e-6)


def test_scan_on_a_model_equals_simulate_with_leakage_and_on_any_executor():
    echo, model = qif.hahn(0.2, pi_duration=0.01), qif.transmon(-200)
    run = {"model": model, "noise": [PINK, NOISES[3], NOISES[5]], "trajectories": 3, "seed": 1}
    data, out = qif.scan(echo, **run), qif.simulate(echo, **run)
    assert_allclose(
        [*vector(data), data.leakage], np.array([*out.expect, out.leakage])[:, -1], atol=1e-6
    )
    assert data.leakage > 1e-3
    with ThreadPoolExecutor(2) as pool:
        copy = run | {"model": pickle.loads(pickle.dumps(model))}
        assert qif.scan(echo, executor=pool, **copy).identical(data)


def test_a_repeat_on_a_model_is_one_power():
    block = qif.xy8(8, 7.47)
    ours = qif.scan(qif.repeat(block, 50), model=CARBON, detuning=0.3)
    flat = qif.scan(qif.concatenate([block] * 50), model=CARBON, detuning=0.3)
    xarray.testing.assert_allclose(ours, flat, atol=1e-7)
    assert abs(qif.scan(qif.repeat(block, 10**6), model=CARBON).z) <= 1


def test_a_second_tone_is_added_to_the_swept_one():
    data = qif.scan(DRIVE, frequency=[1.35], amplitude=0.25, signal=qif.Tone(1.35, 0.25))
    assert data.z == pytest.approx(0.9287101, abs=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sample(500, SEVERAL * 4), "too large"),
        (lambda: nv.Nucleus("12C"), "species"),
        (lambda: nv.Nucleus("13C", parallel=1, tensor=np.eye(3)), "either"),
        (lambda: nv.Nucleus("13C", tensor=[1, 2, 3]), "shape"),
        (lambda: nv.spin_one(100, tilt_degrees=90), "mix the levels"),
        (lambda: nv.spin_one(100, isotope=None, line=0.5), "isotope is None"),
        (lambda: qif.scan(DRIVE, model="nv"), "must be a Model"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
