//! `DateStyle` has two halves, a format and an order of fields. Setting one keeps the other.

pub const DATE_STYLE: &str = "datestyle";

/// One value that does to a new connection what `before` and then `written` did.
pub fn after(before: &str, written: &str) -> String {
    if words(written).any(|it| it == "default") {
        return written.to_owned();
    }
    let ([old_format, old_order], [format, order]) = (halves(before), halves(written));
    [format.or(old_format), order.or(old_order)].into_iter().flatten().collect::<Vec<_>>().join(", ")
}

fn words(value: &str) -> impl Iterator<Item = String> {
    value.split(',').map(|it| it.trim().trim_matches('"').to_ascii_lowercase()).filter(|it| !it.is_empty())
}

fn halves(value: &str) -> [Option<String>; 2] {
    let is_format = |word: &String| matches!(word.as_str(), "iso" | "sql" | "german") || word.starts_with("postgres");
    let format = words(value).find(is_format);
    let implied = format.as_ref().filter(|it| *it == "german").map(|_| "dmy".to_owned());
    [format, words(value).find(|it| !is_format(it) && it != "default").or(implied)]
}
