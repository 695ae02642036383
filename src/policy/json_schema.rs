//! The policy format as a JSON Schema, for editors.

use serde_json::{Map, Value, json};

use super::format::{self, Key, Shape};
use super::rights::{Operation, Rights};

pub fn json_schema() -> Value {
    let operations = list(choice(&Operation::ALL.map(Operation::name)));
    let level = json!({ "anyOf": [choice(&Rights::LEVELS.map(|(name, _)| name)), reference("operations")] });
    json!({
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "Rowgate policy",
        "allOf": [object(format::FILE)],
        "definitions": {
            "text": { "type": ["string", "number", "boolean"] },
            "operations": operations,
            "level": level,
            "constrained": map(object(format::CONSTRAINED)),
        },
    })
}

fn schema(shape: &Shape) -> Value {
    match shape {
        Shape::Any => json!({}),
        Shape::Text => reference("text"),
        Shape::Flag => json!({ "type": "boolean" }),
        Shape::Count => json!({ "type": "integer", "minimum": 0 }),
        Shape::Choice(words) => choice(words),
        Shape::Level => reference("level"),
        Shape::Operations => reference("operations"),
        Shape::List(item) => list(schema(item)),
        Shape::Map(value) => map(schema(value)),
        Shape::Object(keys) => object(keys),
        Shape::Either(shapes) => json!({ "anyOf": shapes.iter().map(schema).collect::<Vec<_>>() }),
        Shape::Tree => reference("constrained"),
    }
}

fn reference(name: &str) -> Value {
    json!({ "$ref": format!("#/definitions/{name}") })
}

/// The list is what an editor offers, and the pattern lets other cases pass.
fn choice(words: &[&str]) -> Value {
    let any_case =
        |word: &&str| word.chars().map(|it| format!("[{it}{}]", it.to_ascii_uppercase())).collect::<String>();
    let pattern = format!("^({})$", words.iter().map(any_case).collect::<Vec<_>>().join("|"));
    let offered: Vec<Value> =
        words.iter().map(|it| it.parse::<u64>().map_or_else(|_| json!(it), Value::from)).collect();
    json!({ "anyOf": [{ "enum": offered }, { "type": "string", "pattern": pattern }] })
}

fn list(item: Value) -> Value {
    json!({ "anyOf": [{ "type": "array", "items": item }, item] })
}

fn map(value: Value) -> Value {
    json!({ "type": "object", "additionalProperties": value })
}

/// A key without a value counts as left out.
fn object(keys: &[Key]) -> Value {
    let property = |key: &Key| {
        let empty = (!key.is_required).then(|| json!({ "type": "null" }));
        let forms: Vec<Value> = [schema(&key.shape)].into_iter().chain(empty).collect();
        (key.name.to_owned(), json!({ "description": key.about, "anyOf": forms }))
    };
    let required: Vec<&str> = keys.iter().filter(|it| it.is_required).map(|it| it.name).collect();
    json!({
        "type": if required.is_empty() { json!(["object", "null"]) } else { json!("object") },
        "properties": keys.iter().map(property).collect::<Map<_, _>>(),
        "required": required,
        "additionalProperties": false,
    })
}
