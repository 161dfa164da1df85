import numpy as np

class PulseMemory:
    def __init__(self, pixel_count: int, amplitude: float, fading: np.ndarray) -> None: ...
    def residues(self, rows: np.ndarray, pixels: np.ndarray, block: int) -> np.ndarray: ...

def height_bins(
    rows: np.ndarray,
    pixels: np.ndarray,
    step: float,
    bins: int,
    residues: np.ndarray | None,
    by_pixel: np.ndarray | None,
    by_time: np.ndarray | None,
    shift: int,
) -> np.ndarray: ...
