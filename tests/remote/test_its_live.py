"""From an outline to the pairs under it, through a catalogue."""

import json
import re
from collections import Counter

import cubes
import geopandas
import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr
from cubes import GAP, LAYOUTS, invented, outline, publish, within
from numpy.testing import assert_allclose, assert_array_equal

import xrsst
from xrsst import open_its_live

TRIANGLE = (2.11, 1.17), (38.13, 3.19), (12.23, 19.29)


def halves(cube, cut=23):
    """Return two cubes that hold the same pairs, each in an order of its own."""
    # Layers of one time keep their order, since some real ones differ in nothing else.
    times, numbers = np.unique(cube["mid_date"], return_inverse=True)
    order = np.argsort(np.random.default_rng(1).random(len(times))[numbers], kind="stable")
    return {"west": cube.isel(x=slice(cut)), "east": cube.isel(x=slice(cut, None), mid_date=order)}


def expected(cube, area, data, name="vx"):
    """Return a cube's values under an area, in order of time and on the grid of the data."""
    values = cube[name].where((cube[name] != GAP) & within(cube, area)).sortby("mid_date")
    return values.reindex(x=data["x"].values, y=data["y"].values).values


def assert_same_findings(first, second):
    def leaves(value, path=""):
        if isinstance(value, dict | list):
            for key, each in value.items() if isinstance(value, dict) else enumerate(value):
                yield from leaves(each, f"{path}/{key}")
        elif not re.match("/settings/(observed|catalog|command)", path):
            yield path, value

    assert dict(leaves(first)) == {
        path: pytest.approx(value, rel=1e-6, abs=1e-9) if isinstance(value, float) else value
        for path, value in leaves(second)
    }


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_real_crop_in_two_cubes_gives_the_findings_of_the_file(real_data, served, layout, cli):
    file = real_data / "its_live" / "cube_2019.zarr"
    cube = cubes.real(file).drop_vars(["v", "v_error", "interp_mask"])
    area = outline(cube, (2.2, 1.1), (38.3, 9.4), (31.6, 35.2))
    area.to_file("glacier.gpkg")
    parts = halves(cube)
    catalog = publish(served, parts, layout)
    options = "--mask", "glacier.gpkg", "--model", "3,0"

    assert_same_findings(cli("its-live", "--catalog", catalog, *options), cli(file, *options))

    side = 10 if layout == "current" else 8
    under = {
        f"/{name}.zarr/{component}/0.{row}.{column}"
        for name, part in parts.items()
        for row, column in np.argwhere(within(part, area)) // side
        for component in ("vx", "vy")
    }
    fetched = served.fetched()
    assert set(fetched.values()) == {1}
    if layout == "current":
        assert {path for path, _ in fetched} == under
    else:
        # A shard leaves out a chunk that is all gaps. Ranges from a file's end are its index.
        filled = sum(
            len({*map(tuple, tiles[0])} & {*map(tuple, tiles[1])})
            for part in parts.values()
            for component in ("vx", "vy")
            for seen in [(part[component] != GAP).any("mid_date").values]
            for tiles in [(np.argwhere(seen) // 8, np.argwhere(within(part, area)) // 8)]
        )
        assert sum(not span.startswith("bytes=-") for _, span in fetched) == filled < 2 * 25

    assert cli("its-live", "--catalog", catalog, "--mask", "glacier.gpkg", "--model", "0")["n_obs"]
    assert not [request for request in served.requests if re.search("/v[xy]/", request.path)]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("has_ranges", [True, False])
def test_values_are_those_of_the_cubes_and_nothing_else_is_read(http, layout, has_ranges):
    http.has_ranges = has_ranges
    cube = invented()
    area = outline(cube, *TRIANGLE)
    far = invented(corner=(cubes.X0 + 4800, cubes.Y0))
    data = open_its_live(area, catalog=publish(http, halves(cube) | {"far": far}, layout, 10))
    assert not http.fetched(r"/v[xy]/(c/)?\d|granule_url/(c/)?\d|far")
    assert data.vx.dims == ("time", "y", "x") and data.attrs["product"] == "ITS_LIVE cube"
    assert_array_equal(data.vx, expected(cube, area, data))
    assert_array_equal(data.vx[3, ::-2, 5:], expected(cube, area, data)[3, ::-2, 5:])
    fetched = http.fetched(r"/v[xy]/(c/)?\d")
    assert set(fetched.values()) == {1} and all("/vx/" in path for path, _ in fetched)


def test_a_pair_counts_once_where_cubes_overlap_and_wherever_only_one_has_it(http):
    cube = invented()
    area = outline(cube, 0, 0, 40, 20)
    parts = {
        "west": cube.isel(x=slice(25), mid_date=slice(20)),
        "east": cube.isel(x=slice(17, None), y=slice(3, None), mid_date=slice(4, None)),
    }
    data = open_its_live(area, catalog=publish(http, parts))
    held = cube.copy(deep=True)
    held["vx"][:] = GAP
    for part in parts.values():
        held["vx"].loc[part["vx"].coords] = part["vx"]
    assert_array_equal(data.vx, expected(held, area, data))


def sheared(epsg, corner, columns):
    """Return a cube of one flow, which in UTM 7 is along x and grows by 0.5 m/yr a metre."""
    cube = invented(columns=columns, epsg=epsg, corner=corner)
    there = pyproj.Transformer.from_crs(epsg, 32607, always_xy=True)
    x, y = there.transform(*np.meshgrid(cube["x"], cube["y"]))
    ahead = np.array(there.transform(x + 1, y, direction="INVERSE"))
    along = ahead - np.meshgrid(cube["x"], cube["y"])
    for name, share in zip(("vx", "vy"), along, strict=True):
        noise = cube[name] - (100 if name == "vx" else 20)
        cube[name][:] = noise + np.round(share * shear(y))
    return cube


def shear(y):
    return 2000 + 0.5 * (y - cubes.Y0)


def test_two_utm_zones_keep_each_pixel_in_its_place(http):
    west = sheared(32607, (662_000, cubes.Y0), 30)
    corner = pyproj.Transformer.from_crs(32607, 32608).transform(664_400, cubes.Y0)
    east = sheared(32608, np.round(corner, -1), 24)
    east["vx_error"][:] = 11
    area = outline(west, 1.2, 3.2, 40.2, 15.2)
    catalog = publish(http, {"east": east, "west": west})
    data = open_its_live(area, catalog=catalog).compute()

    x, _ = pyproj.Transformer.from_crs(32608, 32607).transform(*np.meshgrid(east.x, east.y))
    places = within(west, area).sum() + (within(east, area) & (x > 662_000 + 3600)).sum()
    assert_array_equal(data.vx.count(["row", "column"]), [places] * 24)
    assert abs((data.vx - shear(data.y)).mean("time")).max() < 10
    assert abs(data.vy.mean("time")).max() < 10

    grid = {"x": 660e3 + 500 * np.arange(20), "y": cubes.Y0 - 4000 + 500 * np.arange(12)}
    flow = shear(grid["y"])[:, None] * np.ones(20)
    fields = {"vx": flow, "vy": 0 * flow}
    model = xr.Dataset(
        {name: (("y", "x"), v, {"units": "m/yr"}) for name, v in fields.items()},
        grid,
        {"crs": "EPSG:32607"},
    )
    options = {"mask": area, "catalog": catalog, "model_metres": "same", "model_year_days": "same"}
    first = xrsst.check("its-live", model, end="2017", **options)
    true = xrsst.check("its-live", model, end="2019", resume=first.result, **options)
    assert true.verdict == "not rejected" and true.to_dict()["n_obs"] == 2 * 24 * places
    model["vx"] = model.vx.where(model.x < 666e3, model.vx + 400)
    assert xrsst.check("its-live", model, **options).verdict == "rejected"


def test_an_area_may_be_given_in_any_way_that_a_mask_may(http):
    cube = invented()
    area = outline(cube, *TRIANGLE)
    catalog = publish(http, halves(cube))
    area.to_crs(3413).to_file(http.folder / "ice.shp")
    coords = {"y": cube.y, "x": cube.x, "mapping": cube.mapping}
    flags = xr.DataArray(within(cube, area), coords, ("y", "x"))
    flags.astype("i1").to_dataset(name="ice").to_netcdf("ice.nc")
    bare = area.geometry[0], area.to_crs(4326).geometry[0]
    for given in (f"{http.url}/ice.shp", flags, "ice.nc:ice", *bare):
        data = open_its_live(given, catalog=catalog)
        assert_array_equal(data.vx, expected(cube, area, data))
        assert data.vx.count() == 24 * flags.sum()


def test_a_cube_across_the_date_line_is_found_from_both_sides(http):
    x, y = pyproj.Transformer.from_crs(4326, 3031, always_xy=True).transform(180, -80)
    cube = invented(epsg=3031, corner=(round(x) - 2400, round(y)))
    catalog = publish(http, {"ross": cube})
    for left in (2, 30):
        area = outline(cube, left, 2, left + 5, 6).to_crs(4326)
        assert open_its_live(area, catalog=catalog).vx.count() == 24 * 20


def test_dates_choose_the_pairs_and_the_chunks(http):
    cube = invented().sortby("mid_date")
    area = outline(cube, 0, 0, 10, 10)
    catalog = publish(http, {"a": cube}, length=10)
    data = open_its_live(area, start="2017-06", end="2017", catalog=catalog)
    assert_array_equal(data.vx, expected(cube, area, data)[11:18])
    facts = xrsst.check("its-live", 0, mask=area, start="2017-06", end="2017", catalog=catalog)
    assert "Left out 17 of 24 scenes" in str(facts)
    assert http.fetched() == Counter((f"/a.zarr/{v}/1.0.0", None) for v in ("vx", "vy"))
    with pytest.raises(ValueError, match="pairs run from 2016-07-18"):
        open_its_live(area, end="2001", catalog=catalog)


def test_stable_ground_is_read_beside_the_mask_and_each_chunk_once(http):
    cube = invented(rows=40)
    options = {"mask": outline(cube, 0, 0, 20, 10), "stable": outline(cube, 10, 20, 40, 40)}
    for name, speed in (("vx", 100), ("vy", 20)):
        cube[name][:, 20:] -= speed
    catalog = publish(http, {"a": cube})
    local = xrsst.check(http.folder / "a.zarr", (100, 20), **options).to_dict()
    remote = xrsst.check("its-live", (100, 20), catalog=catalog, **options).to_dict()
    assert_allclose(remote["log_e"], local["log_e"])
    assert list(http.fetched().values()) == [1] * 2 * (2 + 6)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_weekly_job_fetches_only_what_has_changed(s3, layout, cli):
    cube = invented().sortby("mid_date")
    outline(cube, 0, 0, 8, 8).to_file("ice.gpkg")
    catalog = publish(s3, {"a": cube.isel(mid_date=slice(15))}, layout, 10)
    options = "--catalog", catalog, "--mask", "ice.gpkg", "--model", "100,20"
    assert cli("its-live", *options, "-o", "r.zarr")["n_obs"] == 2 * 64 * 15
    publish(s3, {"a": cube}, layout, 10)
    s3.fetched()
    assert cli("its-live", "--resume", "r.zarr")["n_obs"] == 2 * 64 * 24
    assert {re.search(r"v[xy]/(?:c/)?(\d)", path)[1] for path, _ in s3.fetched()} == {"1", "2"}


def test_a_catalogue_may_be_a_file_that_names_cubes_beside_it(tmp_path):
    cube = invented()
    cubes.write(cube, tmp_path / "a.zarr")
    unmade = cubes.feature(invented(corner=(cubes.X0 + 4800, cubes.Y0)), "b.zarr")
    unmade["properties"]["datacube_exist"] = 0
    cubes.write_catalog(tmp_path, [cubes.feature(cube, "a.zarr"), unmade])
    area = outline(cube, 30, 0, 50, 10)
    with pytest.warns(UserWarning, match="has no cube"):
        data = open_its_live(area, catalog=tmp_path / "catalog.json")
    assert_array_equal(data.vx, expected(cube, area, data))


def test_what_is_wrong_with_a_request_is_named(http, cli):
    cube = invented()
    area = outline(cube, 0, 0, 10, 10)
    catalog = publish(http, {"a": cube})
    cubes.write_catalog(".", [cubes.feature(cube, f"{http.url}/gone.zarr")])
    (http.folder / "other.json").write_text(json.dumps({"a": 1}))
    point = geopandas.GeoSeries([shapely.Point(-141, 60.4)], crs=4326)
    for given, options, message in (
        (shapely.box(7, 46, 8, 47), {}, "No cube .* touches the area"),
        (shapely.box(1e4, 1e4, 2e4, 2e4), {}, "states no CRS"),
        (outline(cube, 0.6, 0.6, 0.9, 0.9), {}, "centre of no pixel"),
        (point, {}, "holds no polygon"),
        (np.ones((20, 40), bool), {}, "must be an outline"),
        (area, {"catalog": "catalog.json"}, "there is no cube there"),
        (area, {"catalog": f"{http.url}/other.json"}, "not a catalogue"),
        (area, {"catalog": f"{http.url}/none.json"}, "does not exist"),
        (area, {"cache": 3}, "True, False or a folder"),
    ):
        with pytest.raises(ValueError, match=message):
            open_its_live(given, **{"catalog": catalog} | options)
    assert "needs the area" in cli("its-live", "--catalog", catalog, "--model", "0")
    assert "only for" in cli(http.folder / "a.zarr", "--catalog", catalog, "--model", "0")
