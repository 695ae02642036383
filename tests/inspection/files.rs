//! Policy files as people save them, and the JSON Schema for their editors.

use std::process::Command;

use super::Site;
use crate::support::{finished, read, repository};

const SCHEMA: &str = "CREATE TABLE notes (id int, owner text); CREATE TABLE tags (id int)";

const CLEAN: &str = "version: 1
privileges:
  lesen: { tables: { notes: read, tags: read } }
roles:
  prüfer: { privileges: [lesen], inspect: true }
policies:
  own:
    applies_to: { role: [prüfer] }
    primary_table: notes
    where: |
      owner = :user
      OR owner = 'ö'
users:
  ann: { roles: [prüfer] }
";

#[test]
fn saved_forms_give_the_same_result_as_a_clean_file() {
    let site = Site::new(SCHEMA, CLEAN);
    let result = || [site.text(&["access", "--user", "ann"]), site.text(&["rewrite", "--user", "ann", "TABLE notes"])];
    let (expected, marked) = (result(), format!("\u{feff}{CLEAN}"));
    let merged = CLEAN
        .replace("{ notes: read, tags: read }", "{ <<: [&base { notes: read, tags: delete }, *base], tags: read }");
    for form in [
        marked.clone().into_bytes(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.replace('\n', "\r\n").encode_utf16().flat_map(u16::to_be_bytes).collect(),
        CLEAN.replace('\n', "\r\n").into_bytes(),
        merged.into_bytes(),
        format!("---\n{CLEAN}duties:\ngroups: {{}}\ntests: []\ntables: ~\nfeatures: []\n").into_bytes(),
        CLEAN.replace(['[', ']'], "").into_bytes(),
        CLEAN
            .replace("notes: read", "notes: Read")
            .replace("tags: read", "tags: READ")
            .replace("true", "True")
            .into_bytes(),
    ] {
        site.write("policy.yaml", &form);
        assert_eq!(result(), expected, "{}", String::from_utf8_lossy(&form));
    }
}

#[test]
fn text_that_looks_like_a_number_stays_as_it_is_written() {
    let site = Site::new(SCHEMA, CLEAN);
    for (of_type, written, expected) in [
        ("text", "1.10", "'1.10'"),
        ("text", "1e3", "'1e3'"),
        ("text", "0x1F", "'0x1F'"),
        ("text", "+4712345678", "'+4712345678'"),
        ("text", "-0", "'-0'"),
        ("'text[]'", "[&n 2.0, 3, *n]", r#"'{"2.0","3","2.0"}'"#),
        ("int", "1e3", "'1000'"),
        ("numeric", "12345678901234567.89", "'12345678901234567.89'"),
        ("bigint", "9007199254740993.0", "'9007199254740993'"),
    ] {
        let policy = CLEAN
            .replace("version: 1", &format!("version: 1.0\nattributes: {{ code: {of_type} }}"))
            .replace(":user", "CAST(:code AS text)")
            .replace("ann: {", &format!("1.50: {{ attributes: {{ code: {written} }},"));
        site.write("policy.yaml", policy);
        let sql = site.text(&["rewrite", "--user", "1.50", "TABLE notes"]);
        assert!(sql.contains(expected), "{written}: {sql}");
    }
}

#[test]
fn files_that_cannot_be_read_get_a_message_with_the_cause() {
    let site = Site::new(SCHEMA, CLEAN);
    let doubling: String = (1..40).map(|n| format!("a{n}: &a{n} [*a{0}, *a{0}]\n", n - 1)).collect();
    for (form, said) in [
        (CLEAN.replace("\n  ", "\n\t").into_bytes(), "this line has a tab"),
        (CLEAN.chars().map(|it| it as u8).collect(), "line 5 is not valid UTF-8"),
        (CLEAN.encode_utf16().flat_map(u16::to_le_bytes).collect(), "save the file as UTF-8"),
        (
            format!("{CLEAN}tests: [{{ name: a, user: ann, sql: SELECT NULL, rows: [[[1]]] }}]").into_bytes(),
            "one value",
        ),
        (format!("{CLEAN}tokens: {{ issuer: a, audience: b, jwks_url: keys }}").into_bytes(), "https://"),
        (vec![b'#'; 65 << 20], "larger than 64 MiB"),
        (format!("a0: &a0 [x]\n{doubling}").into_bytes(), "aliases"),
        (format!("a0: &a0 {}\nb: [{}]", "x".repeat(1 << 20), "*a0, ".repeat(5_000)).into_bytes(), "aliases"),
    ] {
        site.write("policy.yaml", form);
        let (status, _, error) = site.run(&["check"]);
        assert!(status == 1 && error.contains(said) && error.len() < 5_000, "{said}: {:.600}", error);
    }
}

#[test]
fn the_published_schema_is_current_and_tells_good_files_from_bad() {
    let site = Site::erp("");
    let schema = "docs/policy.schema.json";
    assert!(site.text(&["generate", "schema"]) == read(schema), "run `rowgate generate schema > {schema}`");
    let is_valid = |file: &std::path::Path| {
        let validator = repository("target/clients/python/bin/check-jsonschema");
        finished(Command::new(validator).arg("--schemafile").arg(repository(schema)).arg(file)).0 == 0
    };
    for example in ["erp/data", "erp/roles", "erp/policies", "erp/users", "erp/tests", "saas"] {
        assert!(is_valid(&repository(&format!("policies/{example}.yaml"))), "{example}");
    }
    for (text, expected) in [
        (site.text(&["init"]), true),
        (CLEAN.replace(['[', ']'], "").replace("read", "READ"), true),
        (CLEAN.replace("read", "reed"), false),
        (CLEAN.replace("inspect", "inspects"), false),
        (CLEAN.replace("    primary_table: notes\n", ""), false),
    ] {
        site.write("policy.yaml", &text);
        assert_eq!(is_valid(&site.folder.path().join("policy.yaml")), expected, "{text}");
    }
}
