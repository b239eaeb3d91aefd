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
fn each_cut_point_of_the_sweep_page_opens_its_exchange() {
    let sandbox = Sandbox::new();
    sandbox.ok("vsrm lab sweep --scenario move-to-card --single --html sweep.html");
    let script = r#"const shown = () => [...page.querySelectorAll(".run")].filter(run => run.checkVisibility()), cells = [...page.querySelectorAll("a.cell")], before = shown().length;
        const opened = cells.filter(cell => { cell.click(); return shown().length == 1 && shown()[0].querySelector("code").textContent == cell.title && shown()[0].querySelector("details") });
        out.textContent = [before, cells.length, opened.length]"#;
    assert_eq!(in_browser(&sandbox, "sweep.html", script), "0,32,32");
}
