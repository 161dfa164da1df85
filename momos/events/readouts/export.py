"""Writing photons as a readout would have, to rehearse a night or to try another program."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import ClassVar, Protocol

import numpy as np

from momos.errors import MomosError
from momos.events.pixels import FOLD
from momos.events.readouts import gen2, gen3
from momos.events.readouts import packets as wire
from momos.events.readouts.packets import FULL_PACKET, TICK
from momos.events.readouts.source import EventSource, Ledger, TimeSpan
from momos.events.rows import ROW
from momos.events.table import TICKS_PER_SECOND
from momos.parallel.workers import Workers
from momos.readers.beam_maps import (
    FEEDLINE,
    NO_RESONATOR,
    NO_TONE,
    NOWHERE_Y,
    BeamMap,
    beam_map_text,
)
from momos.storage.atomic import atomic_outputs, check_output

BEAM_MAP_NAME, RESIDS_NAME = "beam_map.txt", "resids.txt"
#: Photons are sorted by time in memory, about this many bytes of their files at once.
_PIECE_BYTES = 30_000_000
_PIECE_SECONDS = 600
_DEGREES_PER_UNIT = {"pi": 180.0, "rad": math.degrees(1), "deg": 1.0}

#: Photons in order of time: Unix microseconds, the flat index into the beam map, and degrees.
_Photons = tuple[np.ndarray, np.ndarray, np.ndarray]


class _Writer(Protocol):
    """Names a span's raw files, and fills them from its pieces, which begin at whole seconds."""

    beam_map: BeamMap
    names: list[str]

    def __init__(self, beam_map: BeamMap, span: TimeSpan) -> None: ...

    def write(self, pieces: Iterator[tuple[TimeSpan, _Photons]], paths: list[Path]) -> None: ...


class _Gen2Writer:
    """A file for each second, in which every board sends a packet at every tick."""

    def __init__(self, beam_map: BeamMap, span: TimeSpan) -> None:
        self.beam_map = _folded(beam_map)
        self._first = span.start // TICKS_PER_SECOND
        self._origin = wire.year_start(span.start)
        self.names = [f"{s}.bin" for s in range(self._first, -(-span.stop // TICKS_PER_SECOND))]
        resids = self.beam_map.resids.ravel()
        boards = gen2.usual_boards(resids[resids != NO_RESONATOR])
        self._board = np.zeros(resids.size, np.int64)
        self._board[resids != NO_RESONATOR] = boards
        self._sent = np.zeros(boards.max() + 1, np.int64)
        if len(self._sent) > wire.BOARDS or self.beam_map.resids.shape[1] > NOWHERE_Y:
            raise MomosError("The array has more pixels or feedlines than Gen2 files can hold.")

    def write(self, pieces: Iterator[tuple[TimeSpan, _Photons]], paths: list[Path]) -> None:
        for piece, (time, place, degrees) in pieces:
            for second in _cut(piece, 1):
                part = slice(*np.searchsorted(time, [second.start, second.stop]))
                words = self._words(second, time[part], place[part], degrees[part])
                words.astype(wire.WORD).tofile(
                    paths[second.start // TICKS_PER_SECOND - self._first]
                )

    def _words(
        self, span: TimeSpan, time: np.ndarray, place: np.ndarray, degrees: np.ndarray
    ) -> np.ndarray:
        x, y = np.divmod(place, self.beam_map.resids.shape[1])
        phase = np.rint(degrees / gen2.DEGREES_PER_PHASE).clip(-(2**17), 2**17 - 1).astype(np.int64)
        photons = x << 54 | y << 44 | time % TICK << 35 | (phase & 0x3FFFF) << 17
        # A cell is one board's tick. Its packets are full but for the last, which a filler ends.
        ticks, boards = np.arange(span.start // TICK, -(-span.stop // TICK)), len(self._sent)
        cell = (time // TICK - ticks[0]) * boards + self._board[place]
        filled = np.bincount(cell, minlength=len(ticks) * boards)
        packets = filled // FULL_PACKET + 1
        size = filled + packets + 1
        words, start = np.full(size.sum(), wire.FILLER), size.cumsum() - size
        rank = _ranks(filled)
        at = start.repeat(filled) + rank + rank // FULL_PACKET + 1
        words[at] = photons[np.argsort(cell, kind="stable")]
        sent = self._sent + packets.reshape(-1, boards).cumsum(axis=0)
        self._sent, rank = sent[-1], _ranks(packets)
        counter = ((sent.ravel() - packets).repeat(packets) + rank) % wire.COUNTER_TURN
        tick, board = np.divmod(np.arange(len(filled)).repeat(packets), boards)
        clock = (ticks[tick] - self._origin // TICK) % wire.TICK_TURN
        at = start.repeat(packets) + rank * (FULL_PACKET + 1)
        words[at] = -1 << 56 | board << 48 | counter << 36 | clock
        return words.view(np.uint64)


class _Gen3Writer:
    """A file for each feedline, with the clock set."""

    _HEADER: ClassVar = {"descr": "<u8", "fortran_order": False}

    def __init__(self, beam_map: BeamMap, span: TimeSpan) -> None:
        self.beam_map = beam_map
        feedline, self._channel = np.divmod(beam_map.resids.ravel(), FEEDLINE)
        mapped = beam_map.resids.ravel() != NO_RESONATOR
        if self._channel[mapped].max() >= gen3.CHANNEL_CODES:
            raise MomosError(
                f"A Gen3 channel is a resID's last four digits, and is below {gen3.CHANNEL_CODES}, "
                f"but this array has one of {self._channel[mapped].max()}."
            )
        feedlines = np.unique(feedline[mapped])
        self._board = np.searchsorted(feedlines, feedline)
        self.names = [f"feedline{n}_{span.start // TICKS_PER_SECOND}.npy" for n in feedlines]

    def write(self, pieces: Iterator[tuple[TimeSpan, _Photons]], paths: list[Path]) -> None:
        counts = [0] * len(paths)
        with ExitStack() as stack:
            files = [stack.enter_context(path.open("wb")) for path in paths]
            for file in files:
                np.lib.format.write_array_header_1_0(file, self._HEADER | {"shape": (0,)})
            for _, (time, place, degrees) in pieces:
                phase = np.rint(degrees / gen3.DEGREES_PER_PHASE).astype(np.int64) & 0xFFFF
                words = time << 28 | self._channel[place] << 16 | phase
                for board, file in enumerate(files):
                    own = words[self._board[place] == board]
                    counts[board] += file.write(own.astype("<i8").data) // own.itemsize
            # NumPy leaves room in the header for any length.
            for file, count in zip(files, counts, strict=True):
                file.seek(0)
                np.lib.format.write_array_header_1_0(file, self._HEADER | {"shape": (count,)})


WRITERS: dict[str, type[_Writer]] = {"gen2": _Gen2Writer, "gen3": _Gen3Writer}


def write_raw(
    source: EventSource,
    span: TimeSpan,
    folder: Path,
    readout: str,
    ledger: Ledger,
    workers: Workers,
    *,
    overwrite: bool,
) -> list[Path]:
    """Write a span's raw files into a folder, with their beam map, and return the raw files."""
    writer = WRITERS[readout](source.beam_map, span)
    texts = {BEAM_MAP_NAME: beam_map_text(writer.beam_map)}
    if writer.beam_map is not source.beam_map:
        texts[RESIDS_NAME] = "".join(f"{' '.join(map(str, r))}\n" for r in source.beam_map.resids)
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise MomosError(f"Cannot make the folder {folder}: {error.strerror}.") from error
    # The exposures of a night share a folder, and so its beam map.
    lists = {folder / name: text.encode() for name, text in texts.items()}
    lists = {p: data for p, data in lists.items() if not (p.is_file() and p.read_bytes() == data)}
    paths = [folder / name for name in writer.names]
    for path in filter(Path.exists, paths):
        check_output(path, overwrite=overwrite, inputs=source.paths)
    with atomic_outputs([*paths, *lists], overwrite=overwrite) as temporaries:
        pieces = _pieces(source, span, writer.beam_map, ledger, workers)
        writer.write(pieces, temporaries[: len(paths)])
        for temporary, data in zip(temporaries[len(paths) :], lists.values(), strict=True):
            temporary.write_bytes(data)
    return paths


def _pieces(
    source: EventSource, span: TimeSpan, beam_map: BeamMap, ledger: Ledger, workers: Workers
) -> Iterator[tuple[TimeSpan, _Photons]]:
    pieces = sum(path.stat().st_size for path in source.paths) / _PIECE_BYTES
    seconds = int(np.clip(source.extent.length / TICKS_PER_SECOND / pieces, 1, _PIECE_SECONDS))
    resids = beam_map.resids.ravel()
    by_resid, scale = np.argsort(resids), None
    for piece in _cut(span, seconds):
        own = Ledger()
        rows = np.concatenate([np.empty(0, ROW), *source.blocks(piece, own, workers)])
        if any(gaps.size for _, gaps in own.gaps):
            raise MomosError(
                f"{source.paths[0]} has no record of some of the {piece}, and the files that momos "
                "writes would pass that off as darkness. Choose another `start` or `exptime`."
            )
        rows = rows[np.isfinite(rows["wavelength"])]
        place = by_resid[np.searchsorted(resids, rows["resID"], sorter=by_resid) % len(resids)]
        known = np.flatnonzero(resids[place] == rows["resID"])
        known = known[np.argsort(rows["time"][known], kind="stable")]
        ledger.counts.update(own.counts, photons=len(known), off_map=len(rows) - len(known))
        phase = rows["wavelength"][known].astype(float)
        scale = scale or (_degrees_per_unit(phase, source) if len(phase) else None)
        time = piece.start + rows["time"][known].astype(np.int64)
        yield piece, (time, place[known], phase * (scale or 1))


def _degrees_per_unit(phases: np.ndarray, source: EventSource) -> float:
    if np.median(abs(phases)) > math.tau:
        return 1.0
    if source.instrument is None:
        raise MomosError(
            f"The phases in {source.paths[0]} may be in radians or in units of pi. Give an "
            "`instrument` whose detector.phase_unit says which."
        )
    return _DEGREES_PER_UNIT[source.instrument.detector.phase_unit]


def _cut(span: TimeSpan, seconds: int) -> Iterator[TimeSpan]:
    step = seconds * TICKS_PER_SECOND
    for start in range(span.start - span.start % TICKS_PER_SECOND, span.stop, step):
        yield TimeSpan(max(start, span.start), min(start + step, span.stop))


def _ranks(sizes: np.ndarray) -> np.ndarray:
    """Count from zero within each of some groups that follow one another."""
    return np.arange(sizes.sum()) - (sizes.cumsum() - sizes).repeat(sizes)


def _folded(beam_map: BeamMap) -> BeamMap:
    """Return a map that Gen2's x can reach all of, with each long row cut into several."""
    width = len(beam_map.resids)
    if width <= gen2.WIDEST:
        return beam_map

    def fold(values: np.ndarray, empty: int) -> np.ndarray:
        padded = np.pad(values, [(0, -width % FOLD), (0, 0)], constant_values=empty)
        return padded.T.reshape(-1, FOLD).T

    return BeamMap(fold(beam_map.resids, NO_RESONATOR), fold(beam_map.flags, NO_TONE))
