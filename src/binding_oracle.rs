//! The binding oracle. What can fail, and what a user may call, both rest on knowing which operator or function the server will pick.
//!
//! So each expression is stored as a view, and its `pg_rewrite` row is compared with the rewriter's own choices. It is a unit test
//! because those choices are no part of any output.

use std::sync::{Arc, Mutex};

use crate::access::Requested;
use crate::catalog::{Oid, SearchPath};
use crate::cli::demo::postgres::Postgres;
use crate::policy::Source;
use crate::rewrite::{Request, Rewriter, Style};
use crate::upstream::{OwnPool, Upstream};
use crate::{inspect, loading};

const TYPES: &str = "int2 int4 int8 numeric float4 float8 money oid bool text varchar(9) char(9) name citext bytea uuid date time \
    timestamp timestamptz interval inet cidr json jsonb int4[] text[] varchar[] int4range tsvector tsquery mood amount label";
const LITERALS: [&str; 5] = ["1", "5000000000", "1.5", "'1'", "NULL"];

const OF_TWO: [&str; 16] = [
    "$a = $b",
    "$a < $b",
    "$a + $b",
    "$a - $b",
    "$a * $b",
    "$a || $b",
    "$a @> $b",
    "$a -> $b",
    "$a LIKE $b",
    "$a IS DISTINCT FROM $b",
    "$a = ANY (ARRAY[$b])",
    "$a IN ($b, $b)",
    "nullif($a, $b)",
    "coalesce($a, $b)",
    "greatest($a, $b)",
    "ARRAY[$a, $b]",
];
const OF_ONE: [&str; 14] = [
    "- $a",
    "$a::text",
    "lower($a)",
    "length($a)",
    "abs($a)",
    "round($a, 1)",
    "max($a)",
    "sum($a)",
    "array_agg($a)",
    "unnest($a)",
    "to_jsonb($a)",
    "date_trunc('day', $a)",
    "array_append(ARRAY[1], $a)",
    "(SELECT $a)",
];

/// `stored` gives no row for an expression that the server refuses. The view is rolled back either way.
const SCHEMA: &str = "
CREATE EXTENSION citext;
CREATE TYPE mood AS ENUM ('1');
CREATE DOMAIN amount AS int4;
CREATE DOMAIN label AS varchar(9);
CREATE FUNCTION stored(query text) RETURNS TABLE (tree text, of_type oid) LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE 'CREATE VIEW trial AS ' || query;
    SELECT ev_action, atttypid INTO tree, of_type FROM pg_rewrite JOIN pg_attribute ON attrelid = ev_class
    WHERE ev_class = to_regclass('trial') AND attnum = 1;
    RETURN NEXT;
    RAISE 'roll back';
EXCEPTION WHEN OTHERS THEN RETURN;
END $$";

const POLICY: &str = "
version: 1
privileges: { all: { tables: { t: read } } }
roles: { user: { privileges: [all] } }
users: { alice: { roles: [user] } }";

/// Each column is named after its type.
fn queries() -> Vec<String> {
    let operands: Vec<String> =
        TYPES.split(' ').map(|it| format!("\"{it}\"")).chain(LITERALS.map(str::to_owned)).collect();
    let with_first = |forms: &[&str]| -> Vec<String> {
        forms.iter().flat_map(|form| operands.iter().map(|it| form.replace("$a", it))).collect()
    };
    let of_two = with_first(&OF_TWO).into_iter().flat_map(|form| operands.iter().map(move |it| form.replace("$b", it)));
    of_two.chain(with_first(&OF_ONE)).map(|it| format!("SELECT {it} AS value FROM t")).collect()
}

/// The functions of the tree's operators, aggregates and calls. A cast has another `funcformat` than 0.
fn functions_in(tree: &str) -> Vec<Oid> {
    let words: Vec<&str> = tree.split(' ').collect();
    let is_call = |at: usize| words[at..].windows(2).find(|it| it[0] == ":funcformat").is_some_and(|it| it[1] == "0");
    let names_function =
        |at: &usize| matches!(words[*at], ":opfuncid" | ":aggfnoid") || words[*at] == ":funcid" && is_call(*at);
    (0..words.len()).filter(names_function).map(|at| words[at + 1].parse().unwrap()).collect()
}

#[tokio::test]
async fn the_server_picks_the_functions_and_types_that_the_rewriter_expects() {
    let postgres = Postgres::start().unwrap();
    let database = OwnPool::new(Arc::new(Upstream::parse(&postgres.url("postgres")).unwrap())).unwrap();
    let server = database.get().await.unwrap();
    let columns: Vec<String> = TYPES.split(' ').map(|it| format!("\"{it}\" {it}")).collect();
    server.batch_execute(&format!("{SCHEMA}; CREATE TABLE t ({})", columns.join(", "))).await.unwrap();
    let catalog = loading::read_catalog(&database).await.unwrap();
    let sources = vec![Source { path: "policy.yaml".into(), text: POLICY.to_owned() }];
    let rules = Arc::new(loading::from_catalog(sources, Arc::clone(&catalog)).unwrap());
    let access = inspect::user_access(&rules, "alice", &Requested::new()).unwrap();
    let (path, rewriter) = (SearchPath::new(&catalog, None), Rewriter::default());
    let function_name = |oid: &Oid| catalog.function(*oid).map_or("", |it| &it.name.name);
    let type_name = |oid: Oid| catalog.type_of(oid).map_or("", |it| &it.name.name);

    let (mut differences, mut compared, mut typed) = (Vec::new(), 0, 0);
    for queries in queries().chunks(1_000) {
        let sql = "SELECT query, tree, of_type FROM unnest($1::text[]) query, stored(query)";
        for row in server.query(sql, &[&queries]).await.unwrap() {
            let (query, tree, of_type): (&str, &str, Oid) = (row.get(0), row.get(1), row.get(2));
            let expected = Mutex::new(Vec::new());
            let note = |function| expected.lock().unwrap().push(function);
            let request = Request { on_candidate: Some(&note), ..Request::standalone(&access, &path, Style::Wire) };
            let (_, plan) = match rewriter.explain(request, query) {
                Ok(explained) => explained,
                Err(refusal) => {
                    differences.push(format!("{query}: {refusal}"));
                    continue;
                }
            };
            let expected = expected.into_inner().unwrap();
            for picked in functions_in(tree).iter().filter(|it| !expected.contains(it)) {
                let expected: Vec<&str> = expected.iter().map(function_name).take(4).collect();
                differences.push(format!("{query} calls {}, not {expected:?}", function_name(picked)));
            }
            let own_type = plan.findings.columns[0].1;
            if let Some(own) = own_type.filter(|it| *it != of_type) {
                differences.push(format!("{query} is {}, not {}", type_name(of_type), type_name(own)));
            }
            (compared, typed) = (compared + 1, typed + usize::from(own_type.is_some()));
        }
    }
    eprintln!("{compared} expressions compared, {typed} of them of a known type");
    assert!(differences.is_empty(), "{} differences:\n{}", differences.len(), differences.join("\n"));
    assert!(compared > 3_000 && typed > compared / 2, "{compared} compared, {typed} of a known type");
}
