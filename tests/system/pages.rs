//! The HTML pages, in headless Chromium.

use crate::sandbox::*;

/// Opens the page in a frame, runs `script` with its document as `page`, and returns what that gives.
fn in_browser(sandbox: &Sandbox, page: &str, script: &str) -> String {
    sandbox.write("probe.html", format!("<script>function probe(page) {{ {script} }}</script><pre id=out></pre><iframe width=1200 height=800 src={page} onload=probe(this.contentDocument)></iframe>"));
    let root = if rustix::process::geteuid().is_root() { "--no-sandbox" } else { "" };
    let flags = "--headless --disable-gpu --no-first-run --disable-background-networking --disable-component-update --disable-sync --allow-file-access-from-files";
    let dom = sandbox
        .ok(&format!("chromium {flags} {root} --user-data-dir=profile --dump-dom \"file://$PWD/probe.html\""))
        .out;
    dom.split_once("<pre id=\"out\">").unwrap().1.split_once("</pre>").unwrap().0.into()
}

#[test]
fn the_trace_page_opens_its_fields_and_keeps_markup_in_an_alias_as_text() {
    let sandbox = Sandbox::new();
    let alias = "<riAlias>&lt;img src=x>&lt;/td>\"'&amp;lt;</riAlias><nonce>";
    sandbox.write("trigger.xml", sandbox.text("leave-domain.xml").replace("<nonce>", alias));
    sandbox.ok("vsrm install song.rel.xml --trigger trigger.xml --trace t; vsrm trace t --html trace.html");
    let script = r#"const cell = [...page.querySelectorAll("th")].find(th => th.textContent == "riAlias").nextSibling, before = cell.checkVisibility();
        cell.closest("details").querySelector("summary").click();
        out.textContent = [before, cell.checkVisibility(), cell.textContent == `<img src=x></td>"'&lt;`, page.querySelectorAll("img, script, link, [src]").length, [...page.querySelectorAll("summary b")].map(b => b.textContent)]"#;
    assert_eq!(
        in_browser(&sandbox, "trace.html", script),
        "false,true,true,0,SELECT,HELLO,AUTHENTICATE,INSTALL"
    );
}

#[test]
fn the_trace_page_filters_its_numbered_rows_and_shows_the_state_at_each() {
    let sandbox = Sandbox::new();
    sandbox.install_count(1, "--trace t");
    sandbox.ok(&format!("vsrm use {SONG} --trace t; echo '80 20 00 00 00' | vsrm script --trace t; vsrm trace t --html trace.html"));
    let script = r#"const menu = page.querySelector("select"), shown = label => {
            menu.selectedIndex = [...menu.options].findIndex(option => option.text.startsWith(label));
            return [...page.querySelectorAll(".exchange")].filter(row => row.checkVisibility()) };
        const numbers = label => shown(label).map(row => row.querySelector("i").textContent).join(" ");
        out.textContent = [shown("all").length, numbers("refused"), numbers("changes"), shown("refused")[0].querySelector(".reason").textContent.slice(0, 19),
            shown("INSTALL")[0].querySelector(".state td").textContent, shown("CONSUME")[0].querySelector(".state td").textContent]"#;
    assert_eq!(
        in_browser(&sandbox, "trace.html", script),
        "10,10,4 9,nothing is selected,handle 1: counted play: 1 of 1 plays left,handle 1: counted play: 0 of 1 plays left"
    );
}

#[test]
fn a_report_opens_at_its_first_failure_and_fits_a_phone() {
    let sandbox = Sandbox::new();
    let agent = "python3 $ROOT/examples/pays_twice.py";
    sandbox
        .exits(1, &format!("vsrm check agent --open --exec \"{agent}\" --case lost/use --html check.html"));
    sandbox.ok("vsrm card create --open");
    sandbox.install_count(5, "");
    sandbox.exits(
        1,
        &format!(
            "vsrm lab sweep --bounce --exec \"VSRM_TIME=0 {agent} use {SONG} play 1\" --html sweep.html"
        ),
    );
    let script = r#"const shown = selector => [...page.querySelectorAll(selector)].filter(element => element.checkVisibility());
        page.defaultView.frameElement.width = 360;
        out.textContent = [shown(".finding dt")[0].textContent, shown(".marked b").map(name => name.textContent).join(" "), shown(".output").length > 0,
            page.documentElement.scrollWidth - page.documentElement.clientWidth]"#;
    for page in ["check.html", "sweep.html"] {
        assert_eq!(in_browser(&sandbox, page, script), "paid-twice,CONSUME CONSUME,true,0", "{page}");
    }
    let script = r#"const chosen = () => [...page.querySelectorAll("a.cell")].filter(cell => page.defaultView.getComputedStyle(cell).boxShadow != "none").map(cell => cell.textContent);
        const before = chosen();
        page.querySelector("a.cell").click();
        out.textContent = [before, chosen()]"#;
    assert_eq!(in_browser(&sandbox, "sweep.html", script), "A3›!,‹A1");
}

#[test]
fn each_cut_point_of_the_sweep_page_opens_its_exchange() {
    let sandbox = Sandbox::new();
    sandbox.ok("vsrm lab sweep --scenario move-to-card --single --html sweep.html");
    let script = r#"const shown = () => [...page.querySelectorAll(".run")].filter(run => run.checkVisibility()), cells = [...page.querySelectorAll("a.cell")], before = shown().length;
        const opened = cells.filter(cell => { cell.click(); return shown().length == 1 && shown()[0].querySelector("code").textContent == cell.title && shown()[0].querySelector("details") });
        out.textContent = [before, cells.length, opened.length]"#;
    assert_eq!(in_browser(&sandbox, "sweep.html", script), "0,32,32");
}
