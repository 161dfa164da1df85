import numpy as np

def phase_bins(
    seconds: np.ndarray, times: np.ndarray, cycles: np.ndarray, bins: int
) -> np.ndarray: ...
