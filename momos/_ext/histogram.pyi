import numpy as np

class PixelIndex:
    def __init__(self, resids: np.ndarray) -> None: ...
    def locate(self, rows: np.ndarray) -> tuple[np.ndarray, tuple[int, int, int, int]]: ...

def select_times(rows: np.ndarray, pixels: np.ndarray, limits: np.ndarray) -> None: ...
def add_heights(
    rows: np.ndarray,
    pixels: np.ndarray,
    height_bins: np.ndarray,
    counts: np.ndarray,
    strays: np.ndarray,
    amount: int,
) -> None: ...
def add_series(
    rows: np.ndarray,
    pixels: np.ndarray,
    height_bins: np.ndarray,
    classes: np.ndarray,
    edges: np.ndarray,
    series: np.ndarray,
    amount: int,
) -> None: ...
def add_hits(
    rows: np.ndarray, pixels: np.ndarray, pixel_count: int, shift: int, hits: np.ndarray
) -> None: ...
def add_activity(
    rows: np.ndarray,
    pixels: np.ndarray,
    fibers: np.ndarray,
    origin: int,
    ticks: int,
    slice_shift: int,
    slot_shift: int,
    cells: np.ndarray,
    pulse: np.ndarray,
    amount: int,
) -> None: ...
def sample_rows(rows: np.ndarray, share: float) -> np.ndarray: ...
def select_pixel_times(
    rows: np.ndarray, pixels: np.ndarray, pixel_count: int, shift: int, limits: np.ndarray
) -> None: ...
