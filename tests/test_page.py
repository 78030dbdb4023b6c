"""The page, in a real browser."""

import shutil

import pytest
from playwright.sync_api import expect, sync_playwright
from servers import need, serving
from support import BUDWORM, BUDWORM_CSV, LOG_LOGIT

import stagewise as sw

OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
UNLABELLED = """() => [...document.querySelectorAll("input:not([type=hidden]), select, textarea")]
    .filter((field) => !field.labels.length && !field.ariaLabel).map((field) => field.name)"""
PASTE = """(field, text) => {
    const clipboardData = new DataTransfer();
    clipboardData.setData("text/plain", text);
    field.dispatchEvent(new ClipboardEvent("paste", { clipboardData, bubbles: true }));
}"""


@pytest.fixture(scope="module")
def browser():
    program = need(shutil.which("chromium") or shutil.which("chromium-browser"), "Chromium")
    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=OFFLINE)


@pytest.fixture(scope="module")
def served(browser, tmp_path_factory):
    store = sw.Store(path := tmp_path_factory.mktemp("page") / "lab.db")
    with serving(path) as url:
        yield store, url


@pytest.fixture
def page(browser, served):
    """A tablet's screen. Any script error, or any request to elsewhere, fails the test."""
    page, faults = browser.new_page(base_url=served[1], viewport={"width": 820, "height": 1180}), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda r: r.url.startswith(served[1]) or faults.append(r.url))
    yield page
    page.close()
    assert not faults


def click(page, name):
    """Follow a link or a button to a page with labelled fields that fits the screen."""
    options = {"name": name, "exact": True}
    with page.expect_navigation():
        page.get_by_role("button", **options).or_(page.get_by_role("link", **options)).click()
    assert page.evaluate(UNLABELLED) == []
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def fill(page, fields):
    for label, text in fields.items():
        page.get_by_label(label, exact=True).fill(text)


def download(page, name):
    with page.expect_download() as started:
        page.get_by_role("link", name=name).click()
    return started.value.path().read_text()


def test_a_whole_study_without_a_terminal(page, served, tmp_path):
    page.goto("/")
    click(page, "Start a study")
    fill(
        page,
        {"Name of the study": "Moths", "Lowest dose": "128", "Highest dose": "1", "Unit": "µg"},
    )
    page.get_by_label("90% of the response").check()
    click(page, "Start the study")
    expect(page.get_by_role("alert")).to_contain_text("is reversed")
    expect(page.get_by_label("Name of the study")).to_have_value("Moths")
    fill(page, {"Lowest dose": "1", "Highest dose": "128", "Interval within a factor of": "2,5"})
    click(page, "Start the study")
    study = served[0].open("Moths")
    assert (study.settings.model, study.settings.goal.ratio) == (LOG_LOGIT, 2.5)

    expect(page.get_by_label("Subjects", exact=True)).to_have_value("24")
    page.get_by_text("Protocol for this stage").click()
    fill(
        page,
        {"Subjects": "120", "Allowed doses": "1, 2, 4, 8, 16, 32", "Subjects in groups of": "20"},
    )
    click(page, "Plan the stage")
    click(page, "Bench sheet")
    code = study.snapshot().current_plan.sheet
    assert download(page, "Download as CSV").split()[1:3] == [f"1,20,{code},", f"2,20,{code},"]
    expect(page.get_by_text(code)).to_be_visible()
    page.emulate_media(media="print")
    expect(page.get_by_role("navigation")).to_be_hidden()
    expect(page.get_by_role("row")).to_have_count(7)
    page.emulate_media(media="screen")
    click(page, "Moths")

    click(page, "Enter the results")
    fill(page, {f"responses, row {i}": str(y) for i, y in enumerate([0, 2, 6, 10, 12, 61], 1)})
    click(page, "Check the table")
    expect(page.get_by_role("alert")).to_contain_text("row 6: 61 responses out of 20")
    expect(page.get_by_label("responses, row 4")).to_have_value("10")
    fill(page, {"responses, row 6": "16"})
    click(page, "Check the table")
    assert not len(study.data)
    with page.expect_navigation():
        page.get_by_role("button", name="Save the results").dblclick()
    page.reload()
    assert study.data == BUDWORM
    expect(page.locator("#known")).to_contain_text("With one stage, that day's own shift")
    click(page, "Settings")
    page.get_by_label("Days and vessels").select_option("known")
    fill(page, {"Known SD of days": "0,1"})
    click(page, "Save the settings")
    assert study.settings.variation == sw.Variation(stage=0.1)
    click(page, "Settings")
    expect(page.get_by_label("Known SD of days")).to_have_value("0.1")
    fill(page, {"Known SD of days": ""})
    page.get_by_label("Days and vessels").select_option("none")
    click(page, "Save the settings")
    expect(page.locator("#known")).to_contain_text("53.04 µg")

    sized = sw.Store(tmp_path / "copy.db").import_study(study.export()).plan().n
    expect(page.get_by_label("Subjects", exact=True)).to_have_value(str(sized))
    fill(page, {"Subjects": "60"})
    click(page, "Plan the stage")
    expect(page.get_by_role("img", name="fitted curve")).to_contain_text("next doses")
    expect(page.get_by_role("img", name="interval after each stage")).to_contain_text("the goal")
    click(page, "See the proof")
    expect(page.get_by_role("img", name="sensitivity")).to_be_visible()
    click(page, "Moths")

    click(page, "Enter the results")
    fill(page, {"Cells from a spreadsheet": "conc\ttotal\talive\n43\t60\t35"})
    click(page, "Check the pasted cells")
    expect(page.locator("#preview")).to_contain_text("deaths are modelled")
    click(page, "Save the results")
    expect(page.locator("#known")).to_contain_text("set “Days and vessels” to “may differ”")
    expect(page.get_by_role("img", name="own shift")).to_be_visible()
    click(page, "Correct stage 2")
    fill(page, {"responses, row 1": "52"})
    click(page, "Check the table")
    fill(page, {"Reason for the correction": "digits swapped", "Your name": "bench 2"})
    click(page, "Save the results")
    expect(page.locator("#history")).to_contain_text("bench 2: Stage 2 amended: 25/60")
    assert download(page, "Download the data").splitlines()[-1].startswith("2,43,60,52,")

    click(page, "Void stage 2")
    fill(page, {"Reason": "wrong stock"})
    click(page, "Void the stage")
    assert study.data == BUDWORM
    assert "wrong stock" in download(page, "Download the report")


def test_an_upload_is_kept_while_its_columns_are_settled(page, served):
    study = served[0].create("Uploads", LOG_LOGIT, (1, 128))
    file = {
        "name": "one.csv",
        "mimeType": "text/csv",
        "buffer": BUDWORM_CSV.replace("dose", "Dosis").encode(),
    }
    for stages in (1, 2):
        page.goto(f"/studies/{study.id}/results")
        page.get_by_label("File", exact=True).set_input_files(file)
        click(page, "Check the file")
        expect(page.get_by_role("alert")).to_contain_text("“Dose column”")
        fill(page, {"Dose column": "Dosis"})
        click(page, "Check the file")
        click(page, "Save the results")
        if stages == 2:
            expect(page.get_by_role("alert")).to_contain_text("already recorded")
            page.get_by_label("This is a new run").check()
            click(page, "Save the results")
        assert [stage.data for stage in study.snapshot().stages] == [BUDWORM] * stages


def test_only_what_was_shown_is_saved_and_only_once(page, served):
    study = served[0].create("Twice", sw.Model("michaelis-menten"), (0, 100))
    page.goto(f"/studies/{study.id}/results")
    block = "".join(f"{dose}\t1\t{dose},5\r\n" for dose in range(1, 11))
    page.get_by_label("dose, row 1", exact=True).evaluate(PASTE, block)
    click(page, "Check the table")
    fill(page, {"rate, row 10": "9"})
    click(page, "Save the results")
    assert not len(study.data)
    with page.expect_request(lambda request: request.method == "POST") as sent:
        click(page, "Save the results")
    assert page.request.fetch(sent.value).ok
    assert study.data.response.tolist() == [*(dose + 0.5 for dose in range(1, 10)), 9]


def test_saving_the_settings_as_they_are_changes_nothing(page, served):
    model = sw.Model("skewed-logit", "ln", shape=2, background=0.05, direction="falling")
    rules = {"levels": [0.5, 2, 1500], "require": {2: 5, 0.5: 5}, "block": 5, "controls": 5}
    study = served[0].create(
        "Set", model, (0.5, 1500), "ED10,ED90", goal=sw.Goal(width=1.125), **rules
    )
    page.goto(f"/studies/{study.id}/settings")
    click(page, "Save the settings")
    expect(page.get_by_role("heading", name="Set", exact=True)).to_be_visible()
    assert study.snapshot().revision == 0


@pytest.mark.parametrize("planned", [True, False])
def test_going_back_to_correct_a_result_does_not_add_a_stage(page, served, planned):
    study = served[0].create(f"Back {planned}", LOG_LOGIT, (1, 128))
    if planned:
        study.plan(20, levels=[8])
    page.goto(f"/studies/{study.id}/results")
    fill(page, {"dose, row 1": "8", "subjects, row 1": "20", "responses, row 1": "1"})
    click(page, "Check the table")
    click(page, "Save the results")
    page.go_back()
    fill(page, {"responses, row 1": "11"})
    click(page, "Check the table")
    click(page, "Save the results")
    expect(page.get_by_role("alert")).to_contain_text("already saved, as stage 1")
    click(page, "Correct stage 1 with them")
    assert study.data == sw.Data([8], 20, [11])


def test_the_page_records_single_shots_that_are_alike_and_questions_a_slip(page, served):
    study = served[0].create("Shots", LOG_LOGIT, (1, 128))
    study.record(BUDWORM)
    for n, response in [("1", "0")] * 3 + [("100", "99")]:
        page.goto(f"/studies/{study.id}/results")
        fill(page, {"dose, row 1": "2", "subjects, row 1": n, "responses, row 1": response})
        click(page, "Check the table")
        expect(page.get_by_text("typing error")).to_have_count(int(n == "100"))
        click(page, "Save the results")
    assert len(study.snapshot().stages) == 5
