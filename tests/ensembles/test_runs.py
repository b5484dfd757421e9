"""Several runs, from their files to the findings."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from situations import months, printed, refusal, rng, run

import xrsst

pytestmark = pytest.mark.usefixtures("scratch")
X = 100.0 * np.arange(20)
UNITS = {"units": "m/yr"}


def field(vx, time=None, x=X, names=("vx", "vy")):
    """With vy = 0."""
    coords = ({} if time is None else {"time": pd.to_datetime(time)}) | {"y": x, "x": x}
    shape = [len(axis) for axis in coords.values()]
    values = {"vx": vx, "vy": 0, "v": vx}
    return xr.Dataset(
        {n: (list(coords), values[n] + np.zeros(shape), UNITS) for n in names}, coords
    )


def observations(scenes=12):
    """100 m/yr along x, with noise of 5."""
    data = field(100, months(scenes))
    for seed, name in enumerate(("vx", "vy")):
        data[name].values += 5 * rng(seed).normal(size=data[name].shape)
        data[f"{name}_error"] = "time", np.full(scenes, 5.0), UNITS
    return data


def write(files):
    for name, data in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        data.to_netcdf(name)


def means(data):
    vx = data.modelled.sel(component="vx")
    return vx.mean(set(vx.dims) - {"model"}).round(6).to_series().to_dict()


def test_runs_may_differ_in_grid_time_and_kind():
    data, coarse = observations(), np.array([-500.0, 700, 2500])
    runs = {"a": field(90), "b": field(110, ["2018", "2021"], coarse), "c": (70, 0)}
    found = xrsst.residuals(data, runs)
    assert found.residual.dims == ("component", "model", "time", "y", "x")
    for name, model in runs.items():
        np.testing.assert_allclose(
            found.residual.sel(model=name), xrsst.residuals(data, model).residual
        )
    speeds = xrsst.residuals(data, runs | {"d": field(60, names=["v"])})
    assert speeds.modelled.mean(["time", "y", "x"]).values == pytest.approx([90, 110, 70, 60])
    turned = xrsst.residuals(data, runs, along_flow=True)
    np.testing.assert_allclose(turned.residual[0], found.residual[0])
    with pytest.raises(xrsst.InputError, match="without along_flow"):
        xrsst.rank(turned, sigma=5)
    with pytest.raises(xrsst.InputError, match=r"The run 'far'.*do not overlap"):
        xrsst.residuals(data, runs | {"far": field(1, x=X + 1e6)})


@pytest.mark.parametrize("dim", ["member", "realization", "id"])
@pytest.mark.parametrize("time", [None, ["2018", "2021"]])
def test_a_dimension_of_members(dim, time):
    members = xr.concat([field(90, time), field(110, time)], pd.Index([7, 3], name=dim))
    write({"all.nc": members})
    for given in (members, "all.nc"):
        assert means(xrsst.residuals(observations(), given)) == {7: 90, 3: 110}


def test_members_without_a_label_go_by_their_position():
    members = xr.concat([field(90), field(100), field(110)], "member")
    found = xrsst.residuals(observations(), members.assign_coords(member=[0.5, np.nan, 2]))
    assert means(found) == {"0.5": 90, "member 1": 100, "2.0": 110}
    assert "Of 3 runs, run 1 fits best" in str(xrsst.check(observations(), members))


YEARS = ("2018-01-01", "2021-01-01")
LAYOUTS = {
    "steady runs": ({"r/run_1.nc": field(1), "r/run_10.nc": field(2)}, {"run_1": 1, "run_10": 2}),
    "signs": ({"r/T_-5.nc": field(1), "r/T_5.nc": field(2)}, {"T_-5": 1, "T_5": 2}),
    "decimals": ({"r/e_1.5_a.nc": field(1), "r/e_2.5_a.nc": field(2)}, {"e_1.5": 1, "e_2.5": 2}),
    "a longer name": ({"r/x.nc": field(1), "r/x_hi.nc": field(2)}, {"x": 1, "x_hi": 2}),
    "a folder each": (
        {"r/cold/out.nc": field(1), "r/warm/out.nc": field(2)},
        {"cold": 1, "warm": 2},
    ),
    "one snapshot each": (
        {"r/a_2019.nc": field(1, ["2019"]), "r/b_2019.nc": field(2, ["2019"])},
        {"a": 1, "b": 2},
    ),
    "other steps": (
        {"r/a.nc": field(1, YEARS), "r/b.nc": field(2, ["2017", "2019", "2022"])},
        {"a": 1, "b": 2},
    ),
    "runs in slices": (
        {f"r/run{n}/out_{k}.nc": field(n, [t]) for n in (1, 2) for k, t in enumerate(YEARS, 1)},
        {"run1": 1, "run2": 2},
    ),
    "runs in variables": (
        {
            f"r/{axis}velsurf_GIS_LAB_{name}_exp05.nc": field(n, YEARS)[[f"v{axis}"]].rename(
                {f"v{axis}": f"{axis}velsurf"}
            )
            for n, name in ((1, "ELMER"), (2, "ISSM"))
            for axis in "xy"
        },
        {"ELMER": 1, "ISSM": 2},
    ),
    "slices": ({f"r/out_{t[:4]}.nc": field(1, [t]) for t in YEARS}, None),
    "stages": (
        {"r/spinup.nc": field(1, ["2010", "2018"]), "r/forward.nc": field(1, ["2019", "2021"])},
        None,
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_runs_are_told_from_slices_and_variables(layout):
    files, expected = LAYOUTS[layout]
    write(files)
    found = xrsst.residuals(observations(), "r/**/*.nc")
    assert means(found) == expected if expected else "model" not in found.dims


@pytest.mark.parametrize("names", [("cold", "warm"), ("run_1", "run_2"), ("a_1", "a_2", "b_1")])
def test_it_asks_where_it_cannot_tell(names):
    write(
        {f"r/{name}.nc": field(100, [YEARS[i % 2]]) for i, name in enumerate(names)}
        | {"o.nc": observations()}
    )
    assert "several runs, or one run's time slices?" in refusal("o.nc", "--model", "r/*.nc")
    one = printed("o.nc", *(f"--model=all=r/{name}.nc" for name in names[:2]))
    assert [row["model"] for row in one["ranking"]["models"]] == ["all"]


def test_a_restart_is_not_taken_for_another_run():
    write({"r/a.nc": field(1, ["2010", "2020"]), "r/b.nc": field(1, ["2019", "2030"])})
    with pytest.raises(xrsst.InputError, match="several runs, or one run's time slices"):
        xrsst.residuals(observations(), "r/*.nc")


@pytest.mark.parametrize(
    "small", [field(105).where(lambda d: d.x < 500), field(105, ["2018-12-01", "2019-03-15"])]
)
def test_a_run_that_costs_many_observations_is_named_first(small):
    runs = {"a": field(100), "small": small}
    summary = xrsst.check(observations(), runs).to_dict()["summary"]
    assert "leaves out 7,200 of the 9,600 observations" in summary


@pytest.fixture
def ensemble():
    """`east` is right in the east only, `west` in the west only, and `fast` nowhere."""
    runs = {"east": field(100 + 6.0 * (X < 1000)), "west": field(100 + 8.0 * (X >= 1000))}
    runs |= {"twin": runs["east"], "fast": field(120).where(lambda d: d.y > 0)}
    write({f"r/{name}.nc": data for name, data in runs.items()} | {"o.nc": observations()})
    return runs


def test_the_best_run_gets_its_own_verdict_and_each_region_its_best(ensemble):
    found = printed(
        "o.nc", "--model", "r/*.nc", "--regions", 1000, "--table", "t.csv", "-o", "b.nc"
    )
    alone, ranking = printed("o.nc", "--model", "r/east.nc", "--regions", 1000), found["ranking"]
    assert (found["verdict"], alone["ranking"]) == ("rejected", None)
    assert (found["log_e"], found["n_obs"]) == (pytest.approx(alone["log_e"]), alone["n_obs"])
    assert (ranking["best"], ranking["plausible"]) == ("east", ["east", "twin"])
    assert (ranking["n_obs"], ranking["lost"], ranking["lost_most_by"]) == (9120, 480, "fast")
    assert "Best does not mean right" in found["summary"]
    data = xrsst.residuals("o.nc", ensemble).sel(y=slice(1, None))
    for row in ranking["regions"]:
        x, y = (float(part[2:]) for part in row["region"].split(", "))
        tile = data.residual.sel(x=slice(x - 500, x + 499), y=slice(y - 500, y + 499))
        assert row["best"] == ("east" if x > 1000 else "west")
        assert row["rmse"] == pytest.approx(float((tile.sel(model=row["best"]) ** 2).mean()) ** 0.5)
        assert (row["plausible"], row["overall_best_plausible"]) == (1 + (x > 1000), x > 1000)
    assert set(pd.read_csv("t.csv")["best_run"]) == {"east", "west"}
    assert "cannot be resumed" in refusal("o.nc", "--resume", "b.nc")


def test_the_ways_to_give_runs_agree(ensemble):
    ways = (
        ["--model", "r/east.nc", "r/west.nc"],
        ["--model", "r/east.nc", "--model", "r/west.nc"],
        ["--model", "east=r/east.nc", "--model", "west=r/west.nc"],
    )
    first, *others = (printed("o.nc", *way)["ranking"] for way in ways)
    data = xrsst.residuals("o.nc", {name: ensemble[name] for name in ("east", "west")})
    data.to_netcdf("residuals.nc")
    assert others == [first] * 2 and printed("residuals.nc")["ranking"] == first
    direct = xrsst.rank(data, noise=xrsst.noise.Gaussian())
    assert [row["log_e"] for row in first["models"]] == pytest.approx(direct.log_e.values)
    assert printed("o.nc", "--model", "0", "--model", "100,0")["ranking"]["plausible"] == ["100,0"]


def test_the_text_the_page_and_the_figure(ensemble):
    status, text, _ = run(
        "o.nc", "--model", "r/*.nc", "--weights", "relative", "--report", "a.html"
    )
    words = " ".join(text.split())
    assert status == 0
    assert "east fits best by relative squared error" in words and "same loss as twin" in words
    assert "All the others are ruled out" in words and "fast lacks the most, 480" in words
    page = Path("a.html").read_text()
    assert page.index('alt="The runs"') < page.index('id="ranking"') < page.index('id="verdict"')
    kept, out = xrsst.rank(xrsst.residuals("o.nc", ensemble)).sst.plot()
    assert (len(kept.get_xdata()), out.get_xdata().max()) == (3, pytest.approx(15, abs=0.2))
    doubted = xrsst.check("o.nc", ensemble).ranking.assign(reliable=False)
    assert "doubt" in doubted.sst.plot()[1].get_label() and "doubt" not in out.get_label()


def test_noise_that_contradicts_the_null_rules_out_no_close_run():
    """Each scene has an offset of its own, which makes a run that is 1 m/yr off look best."""
    data = observations()
    offsets = 4 * rng(5).normal(size=12)
    data.vx.values += (offsets - offsets.mean() + 1)[:, None, None]
    runs = {"true": (100, 0), "off": (101, 0), "poor": (150, 0)}
    assert not xrsst.rank(xrsst.residuals(data, runs), noise=xrsst.noise.Gaussian()).plausible[0]
    found = xrsst.check(data, runs)
    assert found.ranking.plausible.values.tolist() == [True, True, False]
    assert json.loads(found.ranking.noise)["name"] == "Robust"
    unstated = xrsst.check(data[["vx", "vy"]].head(time=8), runs, noise="unknown-scale")
    assert unstated.ranking.plausible.all() and "cannot be said" in str(unstated).replace("\n ", "")


def test_what_cannot_be_ranked_is_named(ensemble):
    write(
        {
            "half/a.nc": field(1).where(lambda d: d.x < 500),
            "half/b.nc": field(1).where(lambda d: d.x > 500),
        }
    )
    assert "no observation in common" in refusal("o.nc", "--model", "half/*.nc")
    with pytest.raises(xrsst.InputError, match="repeat"):
        xrsst.check(xrsst.residuals("o.nc", ensemble).isel(model=[0, 1, 0]))
    assert "needs several runs" in refusal("o.nc", "--model", "r/east.nc", "--weights", "relative")
    assert "has none" in refusal("o.nc", "--model", "a=r/east.nc", "--model", "r/west.nc")
    assert "already an input" in refusal("o.nc", "--model", "a=r/east.nc", "-o", "r/east.nc")


def test_greenland(real_data):
    folder = real_data / "greenland"
    files = folder / "test_vel_g9000m.nc", folder / "velsurf_mag_*.nc"
    for found in (xrsst.rank(xrsst.residuals(*files)).compute(), xrsst.check(*files).ranking):
        assert found.n_obs == 19_771
        assert found.rmse.values == pytest.approx([101.00, 100.15, 105.50], abs=0.005)
        assert found.plausible.sel(model=["id_1", "id_2"]).values.tolist() == [True, False]
