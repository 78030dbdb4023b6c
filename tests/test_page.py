"""The page, in a real browser."""

import shutil

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect, sync_playwright
from servers import need, serving
from support import BUDWORM, BUDWORM_CSV, LOG_LOGIT

import stagewise as sw

OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
UNLABELLED = """() => [...document.querySelectorAll("input:not([type=hidden]), select, textarea")]
    .filter((field) => !field.labels.length && !field.ariaLabel).map((field) => field.name)"""
OVERFLOWING = """() => [...document.querySelectorAll("html, main *:not(.scroll *, svg *)")]
    .filter((each) => each.getBoundingClientRect().right > innerWidth + 1
        || (each.tagName === "HTML" && each.scrollWidth > innerWidth))
    .map((each) => each.outerHTML.slice(0, 80))"""
PASTE = """(field, text) => {
    const clipboardData = new DataTransfer();
    clipboardData.setData("text/plain", text);
    field.dispatchEvent(new ClipboardEvent("paste", { clipboardData, bubbles: true }));
}"""

DROP = """(text) => {
    const dataTransfer = new DataTransfer();
    dataTransfer.items.add(new File([text], "screen.csv"));
    document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true }));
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


def check(page):
    """Clean under axe, with everything unfolded, and nothing overflows on a phone."""
    folded = page.evaluate_handle("[...document.querySelectorAll('details:not([open])')]")
    folded.evaluate("all => all.forEach((each) => (each.open = true))")
    page.set_viewport_size({"width": 360, "height": 740})
    assert page.evaluate(OVERFLOWING) == []
    faults = Axe().run(page).response["violations"]
    assert [(fault["id"], fault["nodes"][0]["html"]) for fault in faults] == []
    folded.evaluate("all => all.forEach((each) => (each.open = false))")
    page.set_viewport_size({"width": 1280, "height": 720})


def check_first_screen(page, *parts):
    page.evaluate("scrollTo(0, 0)")
    for part in parts:
        expect(page.locator(part).first).to_be_in_viewport(ratio=0.99)


def fill(page, fields):
    for label, text in fields.items():
        page.get_by_label(label, exact=True).fill(text)


def download(page, name):
    with page.expect_download() as started:
        page.get_by_role("link", name=name).first.click()
    return started.value.path().read_text(errors="replace")


def test_a_whole_study_without_a_terminal(page, served, tmp_path):
    page.goto("/")
    click(page, "Start a study")
    fill(
        page,
        {"Name of the study": "Moths", "Lowest dose": "128", "Highest dose": "1", "Unit": "µg"},
    )
    page.get_by_label("kills or affects 90%").check()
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
    fill(page, {"Stock concentration": "20", "Final volume": "0,2"})
    click(page, "Update the sheet")
    expect(page.get_by_role("alert")).to_contain_text("weaker than the highest dose")
    fill(page, {"Stock concentration": "1000"})
    click(page, "Update the sheet")
    sheet = sw.bench_sheet(study.snapshot().plan(1).plan, shuffle=True, stock=1000, volume=0.2)
    assert download(page, "Download as CSV").split() == sheet.to_csv().split()
    expect(page.get_by_text("First make the stock diluted 1 in 10")).to_be_visible()
    check(page)
    expect(page.get_by_text(code)).to_be_visible()
    page.emulate_media(media="print")
    expect(page.get_by_role("navigation")).to_be_hidden()
    expect(page.get_by_role("row")).to_have_count(7)
    page.emulate_media(media="screen")
    click(page, "Enter its results")
    typed = [float(each.input_value()) for each in page.locator("[name=dose]").all()[:6]]
    assert typed == sheet.columns["dose (µg)"]
    check(page)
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
    expect(page.locator("#heed")).to_contain_text("With one stage, that day's own shift")
    expect(page.locator("#known")).to_contain_text("For this day alone: 29.57 to 167.8")
    click(page, "Settings")
    check(page)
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
    check(page)
    check_first_screen(page, "#known .value", "#goal", "#next table")
    page.get_by_text("Why these doses").first.click()
    click(page, "See the proof")
    check(page)
    expect(page.get_by_role("img", name="sensitivity")).to_be_visible()
    click(page, "Moths")

    click(page, "Enter the results")
    fill(page, {"Cells from a spreadsheet": "conc\ttotal\talive\n43\t60\t35"})
    click(page, "Check the pasted cells")
    expect(page.locator("#preview")).to_contain_text("deaths are modelled")
    click(page, "Save the results")
    expect(page.locator("#heed")).to_contain_text("set “Days and vessels” to “may differ”")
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
    report = download(page, "Download the report")
    assert "wrong stock" in report
    page.set_content(report)
    check(page)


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


def paste(page, text):
    page.goto("/")
    with page.expect_navigation():
        page.locator("body").evaluate(PASTE, text)


def test_pasted_cells_are_answered_with_no_click_and_kept_with_one(page, served):
    before = len(served[0].studies())
    paste(page, BUDWORM_CSV.replace(",", "\t"))
    expect(page.locator("#known")).to_contain_text("9.876")
    expect(page.get_by_role("img", name="fitted curve")).to_contain_text("ED50, 95% interval")
    assert not any(
        word in page.locator("main").inner_text() for word in ("α", "β", "Fieller", "criterion")
    )
    check(page)
    check_first_screen(page, "#known .value", "#next table", "#plot-curve svg")
    assert download(page, "CSV of: The next stage").splitlines()[1].startswith("2.7,40,")
    assert "<svg" in download(page, "SVG of the curve")
    assert download(page, "PNG of the curve")[1:4] == "PNG"
    assert len(served[0].studies()) == before
    click(page, "Allow doses up to 128")
    with page.expect_navigation():
        page.get_by_role("button", name="Keep as a study").dblclick()
    state = served[0].open("pasted cells").snapshot()
    assert (state.data, state.settings.dose_range, state.settings.variation) == (
        BUDWORM,
        (1, 128),
        "estimate",
    )
    assert (len(served[0].studies()), state.current_plan.plan.n) == (before + 1, 120)


def test_a_dropped_file_of_twenty_groups_is_answered_too(page, served):
    rows = (
        f"line {g},{(1 + g) * dose},20,{y:g}"
        for g in range(20)
        for dose, y in zip(BUDWORM.dose, BUDWORM.response, strict=True)
    )
    page.goto("/")
    with page.expect_navigation():
        page.evaluate(DROP, "\n".join(["line,dose,n,dead", *rows]))
    expect(page.locator("#known tbody tr").last).to_contain_text("20 (")
    expect(page.get_by_label("line is read as")).to_have_value("by")
    check(page)
    click(page, "Keep as a study")
    assert len(served[0].open("screen").fit()) == 20


def test_each_columns_use_can_be_changed(page):
    paste(page, "Dosis,tested,dead,moribund,alive\n1,20,1,1,18\n4,20,5,4,11\n16,20,12,5,3\n")
    expect(page.get_by_role("alert")).to_contain_text("no column looks like the dose")
    check(page)
    page.get_by_label("Dosis is read as").select_option("the dose")
    click(page, "Read it this way")
    expect(page.get_by_role("alert")).to_contain_text("third outcome")
    page.get_by_label("moribund is read as").select_option("more that responded")
    page.get_by_label("Curve").select_option("probit")
    click(page, "Read it this way")
    fit = sw.fit(sw.Model("probit", "log10"), sw.Data([1, 4, 16], 20, [2, 9, 17]))
    page.get_by_text("Plan it differently").click()
    page.get_by_label("What do you want to know?").select_option("ED90")
    fill(page, {"Subjects": "40"})
    click(page, "Plan the stage")
    expect(page.locator("#known .value").first).to_have_text(f"{fit.ed(90).value:.4g}")
    expect(page.locator("#next")).to_contain_text("40 subjects")


@pytest.mark.parametrize(
    ("example", "shown"), [("A resistance ratio", "ED50 ratio"), ("An IC50", "IC50")]
)
def test_an_example_becomes_a_study_that_goes_on(page, example, shown):
    page.goto("/")
    check(page)
    click(page, example)
    click(page, "Keep as a study")
    expect(page.locator("#known")).to_contain_text(shown)
    click(page, "Enter the results")
    for field in page.locator("[name=dose]").all():
        if field.input_value():
            field.locator("xpath=../..").locator("[name=response]").fill("12")
    click(page, "Check the table")
    click(page, "Save the results")
    expect(page.locator("#next")).to_contain_text("A suggested next stage")
    check(page)


def test_one_shot_takes_one_key_and_can_be_undone(page, served):
    study = served[0].create("Drop test", sw.Model("probit"), (0, 100), "ED90", unit="cm")
    page.goto(f"/studies/{study.id}")
    click(page, "One at a time")

    def press(key):
        dose = float(page.locator(".shot .value").inner_text().split()[0])
        with page.expect_navigation():
            page.keyboard.press(key(dose))
        return dose

    doses = [press(lambda dose: "y" if dose > 42 else "n") for _ in range(5)]
    with page.expect_request(lambda request: request.method == "POST") as sent:
        slipped = press(lambda dose: "y")
    assert page.request.fetch(sent.value).ok
    assert len(study.data) == 6
    press(lambda dose: "u")
    assert page.request.fetch(sent.value).ok
    assert press(lambda dose: "n") == slipped
    assert study.data == sw.Data([*doses, slipped], 1, [*(int(dose > 42) for dose in doses), 0])
    check(page)
    click(page, "See the curve")
    with page.expect_navigation():
        page.get_by_role("button", name="Responded").click()
    assert len(study.data) == 7


def test_the_cause_of_several_warnings_leads_and_its_button_cures_them(page, served):
    study = served[0].create("Linear", sw.Model(), (0, 1000), "ED90")
    study.record(sw.Data([*BUDWORM.dose, 1000], 20, [*BUDWORM.response, 19]))
    page.goto(f"/studies/{study.id}")
    expect(page.locator(".cause > p:visible").first).to_contain_text("suit a log scale")
    expect(page.get_by_text("more than chance allows")).to_be_hidden()
    click(page, "Use a log scale")
    assert study.settings.model == LOG_LOGIT
    expect(page.get_by_text("suit a log scale")).to_have_count(0)


def test_a_stale_tab_does_not_undo_anothers_change(page, served):
    study = served[0].create("Tabs", LOG_LOGIT, (1, 128))
    page.goto(f"/studies/{study.id}/settings")
    study.set(block=5, organism="moth", model=sw.Model("probit", "log10"))
    fill(page, {"Highest dose": "256"})
    click(page, "Save the settings")
    state = study.snapshot()
    assert (state.settings.protocol.block, state.settings.dose_range) == (5, (1, 256))
    assert (state.settings.model.name, state.details.organism) == ("probit", "moth")
    click(page, "Settings")
    study.set(block=10)
    fill(page, {"Subjects in groups of": "4"})
    click(page, "Save the settings")
    expect(page.get_by_role("alert")).to_contain_text("someone else set block to “10”")
    assert study.settings.protocol.block == 10
    click(page, "Save the settings")
    assert study.settings.protocol.block == 4


def test_a_measured_study_is_started_renamed_archived_found_and_restored(page, served):
    page.goto("/studies/new")
    fill(page, {"Name of the study": "Wells", "Lowest dose": "0", "Highest dose": "100"})
    page.get_by_label("between two plateaus").check()
    for fold in ("The model", "Do you compare several"):
        page.get_by_text(fold).click()
    fill(page, {"Known values": "bottom=0", "Groups": "A, B"})
    click(page, "Start the study")
    study = served[0].open("Wells")
    assert study.settings.model == sw.Model("hill", fixed={"bottom": 0})
    click(page, "Settings")
    fill(page, {"Name of the study": "Plates", "Substance": "cisplatin"})
    click(page, "Save the settings")
    assert study.snapshot().revision == 0
    click(page, "Settings")
    click(page, "Archive the study")
    page.goto("/")
    expect(page.get_by_role("link", name="Plates")).to_have_count(0)
    fill(page, {"Search the studies": "cispl"})
    click(page, "Search")
    expect(page.locator("#studies tbody tr")).to_have_count(1)
    click(page, "Plates")
    click(page, "Restore the study")
    assert "Plates" in [each.name for each in served[0].studies()]


def test_an_answer_is_reached_and_kept_by_keyboard_alone(page, served):
    page.goto("/")
    for name in ("An LD50", "Keep as a study"):
        for _ in range(10):
            page.keyboard.press("Tab")
            if page.evaluate("document.activeElement.textContent") == name:
                break
        with page.expect_navigation():
            page.keyboard.press("Enter")
    assert served[0].open("moths").data == BUDWORM
