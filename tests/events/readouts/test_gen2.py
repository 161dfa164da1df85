from pathlib import Path

import astropy.units as u
import h5py
import numpy as np
import pytest
import raw_files as raw
from raw_files import BOARDS, T0, between, read

import momos
from momos import MomosError, MomosWarning
from momos.events.readouts import gaps as gaps_module
from momos.events.readouts import packets as wire

DRAWN = raw.photons(4)
SENT = raw.packets(DRAWN)


@pytest.fixture
def convert(tmp_path):
    def run(sent=None, late=0.0, flags=None, **options):
        if sent is not None:
            raw.write_gen2(tmp_path / "raw", sent, late)
        options.setdefault("beam_map", raw.write_map(tmp_path / "map.txt", flags))
        return momos.convert(tmp_path / "raw", tmp_path / "out.h5", overwrite=True, **options)

    return run


def assert_holds(result, drawn, start=T0):
    degrees = np.degrees(drawn["phase"] / 2**15)
    raw.assert_holds(result, drawn, raw.resid(drawn["x"], drawn["y"]), degrees, start)


def test_the_published_words(tmp_path):
    second = raw.new_year(2019) + 48426527995 // 2000
    path = tmp_path / f"{second}.bin"
    path.write_bytes(bytes.fromhex("ffe8760b46722cfb 18c2c41ef539ef12"))
    packets = wire.Packets.find(np.fromfile(path, wire.WORD), second * 10**6)
    assert (packets.board.item(), packets.counter.item()) == (232, 1888)
    (tmp_path / "map.txt").write_text("10005 0 99 44\n10006 0 0 0\n")
    result = momos.convert(path, tmp_path / "out.h5", beam_map=tmp_path / "map.txt", start=second)
    ((resid, time, phase, _),) = read(result)[0]
    assert (resid, time) == (10005, 48426527995 % 2000 * 500 + 131)
    assert phase == pytest.approx(np.degrees(-34148 / 2**15))


def test_all_the_photons_come_through_with_pixel_zero_and_each_last_packet(convert):
    result = convert(SENT)
    assert_holds(result, DRAWN)
    _, attributes, gaps = read(result)
    assert (attributes["UNIXSTR"], attributes["EXPTIME"], attributes["UNIXEND"]) == (T0, 4, T0 + 4)
    assert (result.photons, result.live_time, len(gaps)) == (len(DRAWN), 4 * u.s, 0)
    assert not any(result.counts.values())
    with h5py.File(result) as file:
        assert file["beammap/map"][3, 1] == raw.resid(3, 1)


@pytest.mark.parametrize("late", [0, 0.8, -0.9])
@pytest.mark.parametrize(("start", "seconds"), [(T0 + 1, 2), (T0 + 0.700123, 1.25)])
def test_a_span_has_exactly_its_photons_whatever_the_names(convert, late, start, seconds):
    result = convert(SENT, late, start=start, exptime=seconds * u.s)
    assert_holds(result, between(DRAWN, start, start + seconds), start)
    assert (result.start, result.live_time) == (start, seconds * u.s)


def test_names_far_from_the_packets_are_reported(convert):
    with pytest.warns(MomosWarning, match=r"dated \+3,600 s from its name"):
        result = convert(SENT, 3600, start=T0 + 1, exptime=2 * u.s)
    assert_holds(result, between(DRAWN, T0 + 1, T0 + 3), T0 + 1)


def test_small_blocks_full_packets_and_threads_change_nothing(convert, monkeypatch):
    drawn = raw.photons(0.02, rate=1e6)
    sent = raw.packets(drawn)
    first = Path(convert(sent, threads=1)).read_bytes()
    monkeypatch.setattr(wire, "BLOCK_WORDS", 700)
    result = convert(sent, threads=3)
    assert_holds(result, drawn)
    assert Path(result).read_bytes() == first
    assert result.exptime == 0.02 * u.s


@pytest.mark.parametrize(
    ("start", "origin"),
    [
        (raw.new_year(2019) - 1, raw.new_year(2018)),
        (raw.new_year(2020) + 86400, raw.new_year(2019)),
        (raw.new_year(2018) + 2**36 // 2000, raw.new_year(2018)),
        (1_529_000_000, raw.new_year(2018) + 13 * 2**20),
    ],
    ids=["across New Year", "after New Year", "overflow", "June 2018"],
)
def test_wrapped_clocks(convert, start, origin):
    drawn = raw.photons(2, start=start)
    result = convert(raw.packets(drawn, origin))
    assert_holds(result, drawn, start)
    assert (result.start, result.counts["clock_wraps"]) == (start, 1)


def test_lost_packets_cost_only_their_board_its_time(convert):
    ticks = range(2000 * T0 + 1000, 2000 * T0 + 3000)
    kept = [each for each in SENT if not (each[1] == BOARDS[1] and each[0] in ticks)]
    with pytest.warns(MomosWarning, match=f"{len(SENT) - len(kept):,} packet.s. lost"):
        result = convert(kept)
    rows, _, gaps = read(result)
    assert sorted(gaps[:, 0]) == list(range(20_000, 20_008))
    np.testing.assert_allclose(gaps[:, 1:], [[500_000, 1_500_000]] * 8, atol=2000)
    assert result.live_time.value == pytest.approx(3.5, abs=0.002)
    times = rows["time"][rows["resID"] >= 20_000]
    assert not ((times >= gaps[0, 1]) & (times < gaps[0, 2])).any()


def test_rates_stay_right_when_packets_are_lost_at_random(convert):
    drawn = raw.photons(1, rate=100_000)
    rng = np.random.default_rng(1)
    with pytest.warns(MomosWarning, match="lost"):
        result = convert([each for each in raw.packets(drawn) if rng.random() > 0.3])
    assert result.photons / result.live_time.value == pytest.approx(100_000, rel=0.01)


def test_too_many_gaps_are_cut_from_the_whole_array(convert, monkeypatch):
    monkeypatch.setattr(gaps_module, "MAX_ROWS", 100)
    with pytest.warns(MomosWarning, match="lost"):
        result = convert([each for number, each in enumerate(SENT) if number % 101 != 50])
    gaps = read(result)[2]
    assert 0 < np.count_nonzero(gaps[:, 0] >= 0) <= 100
    for tick, board, _ in SENT[50::101]:
        own = gaps[np.isin(gaps[:, 0], [-1, raw.resid(0, BOARDS.index(board))])]
        time = 500 * (tick - 2000 * T0)
        assert ((own[:, 1] <= time) & (time + 500 <= own[:, 2])).any()


@pytest.mark.parametrize("counters_run_on", [True, False])
def test_a_missing_second_is_lost_to_the_whole_array(convert, counters_run_on):
    kept = DRAWN[DRAWN["time"] // 10**6 != T0 + 2]
    sent = [each for each in SENT if each[0] // 2000 != T0 + 2]
    with pytest.warns(MomosWarning, match=r"1 second\(s\) missing"):
        result = convert(sent if counters_run_on else raw.packets(kept))
    assert_holds(result, kept)
    gaps = read(result)[2]
    np.testing.assert_allclose(gaps[gaps[:, 0] == -1], [[-1, 2e6, 3e6]], atol=2000)
    assert result.live_time.value == pytest.approx(3, abs=0.003)


def test_darkness_is_not_lost_time(convert):
    kept = DRAWN[abs(DRAWN["time"] - (T0 + 2) * 10**6) > 700_000]
    assert convert(raw.packets(kept)).live_time == 4 * u.s


def test_a_span_past_the_files_and_a_board_that_stops(convert):
    kept = [each for each in SENT if each[1] == BOARDS[0] or each[0] < 2000 * (T0 + 3)]
    with pytest.warns(MomosWarning, match=r"3 second\(s\) missing"):
        result = convert(kept, start=T0 - 1, exptime=7 * u.s)
    assert result.live_time.value == pytest.approx(3.5, abs=0.003)


def test_a_board_that_is_off_throughout_has_no_live_time(convert, tmp_path):
    rows = [f"{raw.resid(x, 0)} 0 {x} 0\n" for x in range(8)]
    rows += [f"{20_000 + x} 0 {x} 1\n" for x in range(40)]
    (tmp_path / "wide.txt").write_text("".join(rows))
    with pytest.warns(MomosWarning, match="left out of the live time"):
        result = convert([p for p in SENT if p[1] == BOARDS[0]], beam_map=tmp_path / "wide.txt")
    assert read(result)[2].tolist() == [[20_000 + x, 0, 4_000_000] for x in range(40)]


def test_packets_that_swap_places_are_not_lost_and_repeats_count_once(convert):
    sent = list(SENT)
    sent[100:110] = sent[109:99:-1]
    assert_holds(convert(sent), DRAWN)
    with pytest.warns(MomosWarning, match=r": 1 packet\(s\) left out as repeats\.$"):
        assert_holds(convert([*SENT[:50], SENT[47], *SENT[50:]]), DRAWN)


def test_a_cut_word_a_headless_start_and_a_damaged_header(convert, tmp_path):
    sent = list(SENT)
    tick, board, (header, *words) = sent[500]
    sent[500] = (tick, board, [header ^ 1 << 28, *words])
    folder = raw.write_gen2(tmp_path / "raw", sent)
    cut, headless = folder / f"{T0 + 1}.bin", folder / f"{T0 + 3}.bin"
    cut.write_bytes(cut.read_bytes()[:-11])
    headless.write_bytes(bytes.fromhex("18c2c41ef539ef12") * 2 + headless.read_bytes())
    with pytest.warns(MomosWarning, match=r"1 file\(s\) cut short"):
        result = convert()
    counted = {name: count for name, count in result.counts.items() if count}
    assert counted == {"cut_words": 1, "headless_words": 2, "strays": 1, "lost_packets": 1}
    assert result.photons == len(DRAWN) - 1 - (len(words) - 1)
    assert 3.995 < result.live_time.value < 4


def test_photons_off_the_map_or_flagged_are_counted_and_left_out(convert):
    drawn = DRAWN.copy()
    drawn["x"][::100], drawn["y"][::100] = 767, 1023
    flagged = (drawn["x"] == 2) & (drawn["y"] == 1)
    with pytest.warns(MomosWarning, match="240 photon.s. left out as off the beam map"):
        result = convert(raw.packets(drawn), flags={(2, 1): 5})
    assert_holds(result, drawn[(drawn["x"] != 767) & ~flagged])
    assert result.counts["flagged"] == flagged.sum()
    with h5py.File(result) as file:
        assert file["beammap/flag"][2, 1] == file["beammap/flag"][()].sum() == 1 << 4


def test_the_baseline_is_added_when_asked(convert):
    baseline = DRAWN["baseline"] - np.median(DRAWN["baseline"])
    degrees = np.degrees(DRAWN["phase"] / 2**15 + baseline / 2**14)
    result = convert(SENT, add_baseline=True)
    raw.assert_holds(result, DRAWN, raw.resid(DRAWN["x"], DRAWN["y"]), degrees)


def test_a_span_longer_than_the_clock_is_several_tables(convert):
    later = raw.photons(1, start=T0 + 5000)
    with pytest.warns(MomosWarning, match="4,996 second"):
        result = convert(raw.packets(np.concatenate([DRAWN, later])))
    assert [path.name for path in result.paths] == ["out_000.h5", "out_001.h5"]
    assert_holds(result.paths[1], later, T0 + 3600)
    assert result.live_time.value == pytest.approx(5, abs=0.01)


def test_refusals_leave_no_file(convert, tmp_path):
    with pytest.raises(MomosError, match="`beam_map`"):
        convert(SENT, beam_map=None)
    with pytest.raises(MomosError, match="cover 4 s from 2018-12-18T11:07:20 UTC"):
        convert(start="2018-12-18T12:07:20")
    (tmp_path / "other.txt").write_text("1 0 50 50\n2 0 51 50\n")
    with pytest.raises(MomosError, match=r"No photon of a good pixel.*24,000 photon.* off"):
        convert(beam_map=tmp_path / "other.txt")
    (tmp_path / "other.txt").write_text("1 0 1019 0\n2 0 1020 0\n")
    with pytest.raises(MomosError, match="cannot tell from headers"):
        convert(beam_map=tmp_path / "other.txt")
    for path in (tmp_path / "raw").iterdir():
        path.write_bytes(np.random.default_rng(0).bytes(80_000))
    with pytest.raises(MomosError, match="holds no packets"):
        convert()
    (tmp_path / "raw" / "flat.bin").touch()
    with pytest.raises(MomosError, match=r"flat\.bin is not named for its Unix second"):
        convert()
    assert {path.name for path in tmp_path.iterdir()} == {"raw", "map.txt", "other.txt"}


def test_a_real_beam_map(convert, shared_data):
    mec = shared_data / "measured" / "mec_20181218.bmap"
    resids, flags, x, y = np.loadtxt(mec).astype(int).T
    chosen = np.random.default_rng(0).choice(np.flatnonzero(flags == 0), len(DRAWN))
    drawn = DRAWN.copy()
    drawn["x"], drawn["y"] = x[chosen], y[chosen]
    result = convert(raw.packets(drawn), beam_map=mec)
    raw.assert_holds(result, drawn, resids[chosen], np.degrees(drawn["phase"] / 2**15))
    with h5py.File(result) as file:
        assert file["beammap/map"].shape == (140, 146)
        np.testing.assert_array_equal(file["beammap/flag"][()][x, y], 2**flags // 2)
