import numpy as np
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from xrsst.products import choose_independent, independent_pairs, open_velocity, residuals


def kept(data):
    return sorted(independent_pairs(open_velocity(data)).layer.values.tolist())


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    scenes=st.lists(
        st.tuples(
            st.integers(0, 9), st.integers(1, 4), st.sampled_from(["2A", "8"]), st.booleans()
        ),
        min_size=2,
        max_size=20,
    ),
    share=st.floats(0, 1),
)
def test_against_a_plain_loop_and_across_growth(make_cube, scenes, share):
    scenes = [(0, 1, "8", False), *scenes]
    pairs = [(day + 0.4, day + length + 0.4) for day, length, *_ in scenes]
    cube = make_cube(pairs, satellites=[scene[2] for scene in scenes])
    expected, images = [], set()
    for layer, (day, length, satellite, empty) in enumerate(scenes):
        own = {(satellite, day), (satellite, day + length)}
        if empty:
            cube.vx[layer] = cube.vy[layer] = np.nan
        elif not own & images:
            expected.append(layer)
            images |= own
    assert kept(cube) == expected

    whole = residuals(cube, 0)
    first = independent_pairs(residuals(cube.isel(mid_date=slice(1 + int(share * len(pairs)))), 0))
    selection = choose_independent(whole, used=first)
    assert sorted([*first.layer.values, *whole.layer.values[selection.kept]]) == expected
    assert selection.empty == sum(scene[3] for scene in scenes)
    assert len(selection.kept) + selection.empty + selection.dependent == len(scenes)


def test_tiles_sister_satellites_and_dates_without_a_time(make_cube):
    seconds = 25 / 86400
    assert kept(make_cube([(0.4, 5.4), (5.4 + seconds, 9.4)], satellites=["2A", "2B"])) == [0]
    assert kept(make_cube([(0.4, 5.4), (5.9, 9.9)], satellites=["1A", "1A"])) == [0, 1]
    assert kept(make_cube([(0.4, 5.9), (5, 9), (6, 10)])) == [0, 2]


def test_mosaics_may_touch_but_not_overlap(make_cube):
    cube = make_cube([(0, 24), (12, 36), (24, 48), (30, 31)])
    bounds = np.column_stack([cube.acquisition_date_img1, cube.acquisition_date_img2])
    mosaics = cube[["vx", "vy"]].assign(time_bnds=(("mid_date", "nv"), bounds))
    assert kept(mosaics) == [0, 2]
    assert kept(cube) == [0, 1, 3]


def test_points(tmp_path):
    (tmp_path / "p.csv").write_text(
        "x,y,date1,date2,v [m/yr]\n"
        "0,0,2019-01-01,2019-01-11,1\n"
        "5,0,2019-01-01,2019-01-11,1\n"  # another place in the same pair
        "5,0,2019-01-01,2019-01-11,1\n"  # a repeat
        "0,0,2019-01-11,2019-01-21,1\n"
        "0,0,2019-01-21,2019-01-31,1\n"
    )
    assert kept(tmp_path / "p.csv") == [0, 1, 4]


def test_lengths_cut_to_whole_days_still_find_the_shared_image(tmp_path):
    (tmp_path / "p.csv").write_text(
        "x,y,mid_date,date_dt,v [m/yr]\n0,0,2019-01-04 10:00,5,1\n0,0,2019-01-10 10:00,5,1\n"
    )
    assert kept(tmp_path / "p.csv") == [0]


def test_the_sample_stays_lazy(glacier):
    data = open_velocity(glacier / "velocity.nc")
    chosen = independent_pairs(data)
    assert chosen.vx.chunks is not None
    images = np.concatenate([chosen.time_start, chosen.time_end])
    assert len(np.unique(images)) == len(images)
    first_28 = data.isel(time=data.layer.values < 28)
    assert (chosen.vx_error**-2).sum() > (first_28.vx_error**-2).sum()
    # Without errors, all the pairs are equally informative.
    xr.testing.assert_identical(independent_pairs(data.vx), first_28.vx)
    xr.testing.assert_identical(independent_pairs(data.isel(time=0)), data.isel(time=0))


def test_a_single_map_after_earlier_scenes(make_cube):
    data = open_velocity(make_cube([(0, 5), (5, 10), (10, 15)]))
    choices = [choose_independent(data.isel(time=i), used=data.isel(time=0)) for i in range(3)]
    assert [len(choice.kept) for choice in choices] == [0, 0, 1]


def test_no_dates():
    data = xr.Dataset({"residual": (("time", "x"), [[1.0], [np.nan], [2.0]])})
    with pytest.warns(UserWarning, match="no dates"):
        assert independent_pairs(data).sizes["time"] == 2


@pytest.mark.parametrize("empty", [[], [1, 4]])
def test_each_block_is_read_once(empty):
    values, reads = np.ones((6, 8, 8)), []
    values[empty] = np.nan
    values[2, 1:] = values[2, 0, 1:] = np.nan  # One pixel is enough.

    def counted(block):
        reads.append(block.shape)
        return block

    days = np.datetime64("2020-01-01", "ns") + np.arange(6) * np.timedelta64(9, "D")
    lazy = xr.Variable(("time", "y", "x"), values).chunk({"time": 2, "y": 1, "x": 1}).data
    data = xr.Dataset(
        {"v": (("time", "y", "x"), lazy.map_blocks(counted, meta=values))}, {"time": days}
    )
    kept = independent_pairs(data)
    assert kept.time.values.tolist() == np.delete(days, empty).tolist()
    assert len(reads) == 3 * 64
