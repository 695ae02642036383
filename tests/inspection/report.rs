use std::process::Command;

use super::Site;

const HOSTILE: &str = "</script><img src=x onerror='document.title=1'>";

/// The page as Chromium has it, once its scripts have run.
fn in_browser(site: &Site, page: &str) -> String {
    let names = ["chromium", "chromium-browser", "google-chrome"];
    let browser = names
        .iter()
        .find(|it| Command::new(it).arg("--version").output().is_ok())
        .expect("Chromium is not on the PATH");
    let output = Command::new(browser)
        .args(["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"])
        .args(["--disable-component-update", "--disable-sync", "--dump-dom"])
        .args(nix::unistd::Uid::effective().is_root().then_some("--no-sandbox"))
        .arg(format!("--user-data-dir={}/profile", site.folder.path().display()))
        .arg(format!("file://{}/{page}", site.folder.path().display()))
        .output();
    String::from_utf8(output.unwrap().stdout).unwrap()
}

#[test]
fn the_report_can_be_searched_and_keeps_names_as_text() {
    let site = Site::erp(&format!(
        "roles: {{ \"{HOSTILE}\": {{ duties: [sell] }} }}\n\
         policies: {{ \"{HOSTILE}\": {{ applies_to: everyone, label: \"{HOSTILE}\", primary_table: customers, where: \"name <> '<img>'\" }} }}"
    ));
    site.text(&["report", "-o", "report.html"]);
    let file = std::fs::read_to_string(site.folder.path().join("report.html")).unwrap();
    assert!(!file.contains("http://") && !file.contains("https://") && !file.contains("SCRAM"));
    let click = "<script>document.getElementById('n1-1').dispatchEvent(new Event('click', { bubbles: true }))</script>";
    site.write("clicked.html", file + click);

    let page = in_browser(&site, "clicked.html?tables=SALES_&roles=sales_rep");
    let matrix = page.split("<tbody>").nth(1).unwrap().split("</tbody>").next().unwrap();
    let shown: Vec<&str> = matrix.split("</tr>").filter(|it| it.starts_with("<tr>")).collect();
    assert!(shown.len() == 2 && shown[0].contains("sales_lines") && shown[1].contains("sales_orders"), "{shown:?}");
    let cells: Vec<&str> = shown[0].split("<td").skip(1).filter(|it| !it.contains("hidden=")).collect();
    assert!(cells.len() == 1 && cells[0].contains("policy own_customers") && cells[0].contains(">delete"), "{cells:?}");

    let lit = page.split("<g ").skip(1).filter(|it| !it.split('>').next().unwrap().contains("faded"));
    let lit: Vec<&str> = lit.map(|it| it.split("<title>").nth(1).unwrap().split('<').next().unwrap()).collect();
    assert_eq!(lit, ["credit_manager", "control_credit (revenue)", "manage_credit"]);
    assert!(page.contains("Only employee at the Hamburg site") && page.contains("order_id → id"));
    assert!(
        page.contains("<title>Access to")
            && page.contains("&lt;/script&gt;&lt;img")
            && !page.contains("<img src=\"x\"")
    );
}
