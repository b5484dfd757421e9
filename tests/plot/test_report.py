import errno
import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xrsst
from xrsst.cli import main

DATA = Path(__file__).parents[2] / "data"
GLACIER = [DATA / "glacier/velocity.nc", "--model", DATA / "glacier/model.nc"]
OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--host-resolver-rules=MAP * ~NOTFOUND",
]


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        required = "chromium" in os.environ.get("XRSST_REQUIRE", "")
        (pytest.fail if required else pytest.skip)("there is no chromium on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=OFFLINE)


@pytest.fixture
def report(browser, tmp_path, capsys):
    """Run the check, and give the open page with the JSON that the same run printed."""
    context = browser.new_context(offline=True)
    path, requests, complaints = tmp_path / "report.html", [], []

    def run(*arguments):
        assert main(["check", *map(str, arguments), "--report", str(path), "--json"]) == 0
        page = context.new_page()
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.goto(path.as_uri())
        return page, json.loads(capsys.readouterr().out)

    yield run
    context.close()
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    assert not complaints


def cells(page, table):
    rows = page.locator(f"#{table} tbody tr").all()
    return [row.locator("td").all_inner_texts() for row in rows]


def test_the_page_says_what_the_check_found(report):
    page, found = report(DATA / "poisson.nc")
    assert page.inner_text("#verdict").startswith("Rejected: ")
    assert not page.locator("#caveats").count()
    assert f"at observation {found['stop']} of 501" in page.inner_text("#evidence")
    for row, pattern in zip(cells(page, "patterns"), found["patterns"], strict=True):
        assert row[0] == pattern["pattern"]
        assert float(row[2]) == pytest.approx(pattern["amplitude"], rel=1e-3)
    assert ["Morozov *", "does not reject"] in cells(page, "comparators")
    assert page.locator("#settings dd").all_inner_texts() == list(found["settings"].values())
    widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) == 4 and min(widths) > 500


def test_a_doubtful_verdict_has_its_caveats_on_the_first_screen_of_a_phone(report):
    page, found = report(*GLACIER, "--noise", "gaussian")
    page.set_viewport_size({"width": 380, "height": 800})
    assert "Unreliable" in page.inner_text("#verdict")
    assert page.locator("#caveats li").all_inner_texts() == found["caveats"] != []
    assert page.locator("#caveats").bounding_box()["y"] < 600
    assert page.evaluate("document.documentElement.scrollWidth") <= 380


def test_the_first_screen_says_where_and_by_how_much(report):
    outlines = ["--mask", DATA / "glacier/ice.geojson", "--stable", DATA / "glacier/rock.geojson"]
    page, found = report(*GLACIER, *outlines)
    page.set_viewport_size({"width": 1280, "height": 900})
    assert "Too slow" in page.inner_text("#verdict")
    assert "lower glacier" in page.inner_text("#verdict")
    drawn = page.get_by_alt_text("The bias of each region").first.bounding_box()
    assert drawn["y"] + drawn["height"] < 900
    assert float(cells(page, "worst")[0][2]) == round(found["regions"]["worst"][0]["bias"], 1)
    assert page.get_by_alt_text("The residual by date").count() == 1


def test_text_from_files_stays_text(report, tmp_path, poisson):
    units, name = r'<b>m</b>"$\frac{$ 氷', "<script>document.title=1<"
    data = poisson[["residual", "sigma"]].copy().expand_dims(component=[name + "/script>", "_v"])
    for variable in ("residual", "sigma", "x"):
        data[variable].attrs["units"] = units
    path = tmp_path / "<i>a&amp;b.nc"
    data.to_netcdf(path)
    page, _ = report(path)
    assert not page.locator("script, b, i").count()
    assert page.title() == f"xrsst check: {path}"
    assert f"amplitude [{units}]" in page.locator("#patterns th").all_inner_texts()
    assert cells(page, "patterns")[0][0] == name + "/script>"


def test_noise_alone_claims_no_error(report, tmp_path):
    rng = np.random.default_rng(0)
    residual = xr.DataArray(rng.standard_normal((20, 30)), {"y": range(20), "x": range(30)})
    residual.to_dataset(name="residual").to_netcdf(tmp_path / "map.nc")
    page, _ = report(tmp_path / "map.nc", "--sigma", "1")
    assert page.inner_text("#verdict").startswith("Not rejected")
    assert "Where the model is off" not in page.inner_text("body")


def test_a_resumed_check_with_nothing_new_still_has_its_figures(report, tmp_path, capsys):
    saved = tmp_path / "result.nc"
    assert main(["check", *map(str, GLACIER), "--noise", "symmetric", "-o", str(saved)]) == 0
    capsys.readouterr()
    page, _ = report(*GLACIER, "--resume", saved)
    assert page.locator("img").count() == 5 and not page.locator("#comparators").count()
    assert "the result is unchanged" in page.inner_text("body")


@pytest.fixture
def findings():
    return xrsst.check(DATA / "poisson.nc")


def changed(findings, **fields):
    return xrsst.Findings(replace(findings._checked, **fields))


def test_an_address_loses_its_password_and_signature(findings, tmp_path):
    address = "https://me:hunter2@localhost/v.zarr?signature=abc123"
    settings = {"command": f"xrsst check '{address}' --alpha 0.1", "observed": f"{address} \udcff"}
    changed(findings, settings=settings).to_html(tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "hunter2" not in page and "abc123" not in page
    assert "localhost/v.zarr?…&#x27; --alpha 0.1" in page


def test_an_earlier_report_survives_a_refusal_and_a_failure(findings, tmp_path, monkeypatch):
    path = tmp_path / "report.html"
    path.write_text("earlier")
    with pytest.raises(xrsst.InputError, match="exists"):
        findings.to_html(path)

    def fill_the_disk(target, text, **_):
        target.write_bytes(text[:100].encode())
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_text", fill_the_disk)
    with pytest.raises(OSError, match="No space left"):
        findings.to_html(path, overwrite=True)
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]
