"""Protocols: QIF drives, invariants, pulse sequences and waveforms."""
