//! Finds the place in a client's statement that a place in its rewritten form came from.
//!
//! The printer gives no map, and spells many things its own way: `CAST(a AS int)` as `a::int`. So both texts are parsed, and
//! their nodes are compared. Of the client's nodes that look like the one at fault, the one with the most neighbours in common wins.

use crate::rewrite::memory::{self, Allowance};
use crate::rewrite::parse;
use crate::rewrite::tree_fields::{Leaf, visit};

/// Of both texts together. Parsing more would hold up the thread's other clients.
const MOST_BYTES: usize = 48 << 10;
/// Short text can make a large tree: `SET (a, b) = (query)` holds the query once for each column.
const ALLOWANCE: Allowance = Allowance { bytes: 32 << 20, ceiling: 32 << 20 };
/// On each side of a node. It bounds the work where thousands look alike.
const MOST_NEIGHBOURS: usize = 32;
/// The nodes that only hold a name or a value for the node above.
const WRAPPERS: [&str; 5] = ["Node", "String", "Integer", "Float", "Boolean"];
const NAMING_FIELDS: [&str; 7] = ["fields", "funcname", "name", "names", "relname", "val", "number"];

/// A node that has a place in the text.
struct Landmark {
    byte: usize,
    looks: Looks,
}

/// What the rewrite leaves as it is: the kind of node, and its value or the last part of its name.
#[derive(Clone, Default, PartialEq, Eq)]
struct Looks {
    kind: &'static str,
    name: String,
}

pub fn counterpart(written: &str, sent: &str, byte: usize) -> Option<usize> {
    if written.len() + sent.len() > MOST_BYTES {
        return None;
    }
    let (both, _) = memory::within(ALLOWANCE, || landmarks(written).zip(landmarks(sent)));
    let (written, sent) = both?;
    let culprit = sent.iter().position(|it| it.byte == byte)?;
    let candidates = most_alike(&written, &sent, culprit);
    // Where the statement repeats itself, the culprit keeps its rank among the repeats.
    let repeats = most_alike(&sent, &written, *candidates.first()?);
    let rank = repeats.iter().position(|it| *it == culprit).filter(|_| repeats.len() == candidates.len());
    Some(written.get(*candidates.get(rank.unwrap_or_default())?)?.byte)
}

/// The indexes in `among` of the best matches for `others[model]`.
fn most_alike(among: &[Landmark], others: &[Landmark], model: usize) -> Vec<usize> {
    let run = |at: usize, step: isize| {
        let is_common = |distance: &usize| {
            let offset = distance.cast_signed() * step;
            let own = at.checked_add_signed(offset).and_then(|it| among.get(it));
            let other = model.checked_add_signed(offset).and_then(|it| others.get(it));
            own.zip(other).is_some_and(|(own, other)| own.looks == other.looks)
        };
        (0..=MOST_NEIGHBOURS).take_while(is_common).count()
    };
    let scores: Vec<usize> = (0..among.len()).map(|at| run(at, 1) + run(at, -1)).collect();
    let best = scores.iter().max().filter(|it| **it > 0);
    scores.iter().enumerate().filter(|(_, it)| Some(*it) == best).map(|(at, _)| at).collect()
}

/// In the order of the text. Of several nodes at one place, the innermost.
fn landmarks(sql: &str) -> Option<Vec<Landmark>> {
    let (mut found, mut names) = (Vec::<(i32, Looks)>::new(), Vec::<Looks>::new());
    for statement in parse::statements(sql).ok()? {
        let outcome = visit(&statement, &mut |path, leaf| {
            let owner = path.iter().enumerate().rfind(|(_, it)| !WRAPPERS.contains(&it.kind));
            let Some((depth, step)) = owner else { return Ok(()) };
            let name = match leaf {
                Leaf::Number(byte) if step.field == "location" => {
                    let name =
                        names.get_mut(depth).map(std::mem::take).filter(|it| it.kind == step.kind).map(|it| it.name);
                    found.push((byte, Looks { kind: step.kind, name: name.unwrap_or_default() }));
                    return Ok(());
                }
                _ if !NAMING_FIELDS.contains(&step.field) => return Ok(()),
                Leaf::Number(number) => number.to_string(),
                Leaf::Text(text) => text.to_owned(),
            };
            names.resize(names.len().max(depth + 1), Looks::default());
            // Only a constant has its value after its location.
            let looks = if step.kind == "AConst" { found.last_mut().map(|(_, it)| it) } else { names.get_mut(depth) };
            if let Some(looks) = looks {
                *looks = Looks { kind: step.kind, name };
            }
            Ok(())
        });
        outcome.ok()?;
    }
    let placed = |(byte, looks)| Some(Landmark { byte: usize::try_from(byte).ok()?, looks });
    let mut found: Vec<Landmark> = found.into_iter().filter_map(placed).collect();
    // A node's location is its last field, so inner nodes came first.
    found.sort_by_key(|it| it.byte);
    found.dedup_by_key(|it| it.byte);
    Some(found)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_a_node_past_added_sql_and_other_spellings() {
        for (written, sent) in [
            ("select a ^!= 1", "SELECT t.a ^<> 1"),
            ("select cast(^'x' as int)", "SELECT ^'x'::int AS int4"),
            ("select ^lower(a, 1)", "SELECT ^pg_catalog.lower(a, 1) AS lower"),
            ("select a = 1, b ^= 2 from t", "SELECT a = 1, b ^= 2 FROM (SELECT FROM t WHERE b = 3) t"),
            ("select a, ^a, a", "SELECT a, ^a, a"),
            ("select a from t where a = 1", "SELECT a FROM (SELECT FROM t WHERE ^owner = 'x') t WHERE a = 1"),
        ] {
            let found = counterpart(&written.replace('^', ""), &sent.replace('^', ""), sent.find('^').unwrap());
            assert_eq!(found, written.find('^'), "{written}");
        }
    }
}
