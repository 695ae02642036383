//! Keeps a long run of literals from becoming a tree.
//!
//! In `VALUES (1, 'a'), (2, 'b'), (3, NULL), ...` only the shapes of the rows matter to a rewrite. So the statement is rewritten
//! with its first row, one row of each shape, and its last row, and with holes for their literals. Each row is then written as
//! its shape came out. The same goes for `IN (...)` and `ARRAY[...]`.
//!
//! This rests on what the cache rests on: a literal that became a hole did not affect the plan. If one did not become a hole, or
//! the list was taken apart, the whole statement is parsed after all.

mod lists;

use std::collections::HashMap;
use std::ops::Range;

use pg_query::protobuf::Token;

use self::lists::{Literal, Original, nesting};
use super::parse::check_rewritten_size;
use super::scan::{Scanned, scan};
use super::template::{Hole, MARK};
use super::{LONG_STATEMENT, memory};
use crate::error::SqlResult;

const SHORTEST_RUN: usize = 32;
/// Lists within lists are each read once more.
const DEEPEST_RUN: usize = 8;

pub struct Shortened<'s> {
    pub sql: String,
    /// Where each literal of a run starts in `sql`.
    pub literal_starts: Vec<usize>,
    original: Original<'s>,
    runs: Vec<Run>,
    /// By position: the text of the first and last items' literals. None for a shape's.
    literals: Vec<Option<String>>,
}

struct Run {
    /// The tokens of the items between the first and the last, and the shape of each.
    middle: Range<usize>,
    shape_of_item: Vec<u32>,
    /// The positions of each shape's literals.
    shapes: Vec<Range<usize>>,
    /// The positions of all of its literals, from the first item's to the last item's.
    positions: Range<usize>,
    /// Where it ends in the short text, and in the original.
    ends: (usize, usize),
}

impl<'s> Shortened<'s> {
    /// None if there is nothing to gain.
    pub fn new(sql: &'s str) -> SqlResult<Option<Self>> {
        if sql.len() <= LONG_STATEMENT {
            return Ok(None);
        }
        let mut tokens = scan(sql)?;
        tokens.retain(|it| !it.is_comment());
        memory::charge(size_of::<Scanned>() * tokens.capacity() + 2 * tokens.len())?;
        let original = Original { sql, tokens };
        let mut short =
            Self { sql: String::new(), literal_starts: Vec::new(), original, runs: Vec::new(), literals: Vec::new() };
        let (mut next, mut open_lists) = (0, Vec::new());
        while next < short.original.tokens.len() {
            open_lists.retain(|end| *end > next);
            let list = short.original.list_at(next, open_lists.len() < DEEPEST_RUN);
            open_lists.extend(list.as_ref().map(|it| it.end));
            next = list.and_then(|it| short.add_run(it)).unwrap_or(next + 1);
        }
        let Some(last) = short.runs.last() else { return Ok(None) };
        short.sql.push_str(sql.get(last.ends.1..).unwrap_or_default());
        Ok(Some(short))
    }

    /// For a place that is in no run.
    pub fn place_in_original(&self, place: usize) -> usize {
        let before = self.runs.partition_point(|it| it.ends.0 <= place).checked_sub(1).and_then(|it| self.runs.get(it));
        before.map_or(place, |run| place - run.ends.0 + run.ends.1)
    }

    /// Returns the token after the run.
    fn add_run(&mut self, list: Range<usize>) -> Option<usize> {
        let original = &self.original;
        let has_literal = |item: &Range<usize>| original.literals(item.clone()).next().is_some();
        let first = original.items(list.clone()).find(has_literal)?;
        let last = original.items(list).filter(has_literal).last()?;
        let middle = first.end + 1..last.start.checked_sub(1)?;
        let (mut numbers, mut examples, mut shape_of_item) = (HashMap::new(), Vec::new(), Vec::new());
        for item in original.items(middle.clone()) {
            let mut shape = String::new();
            original.write_item(item.clone(), &mut shape, |out, it| out.push_str(it.kind))?;
            shape_of_item.push(*numbers.entry(shape).or_insert_with(|| {
                examples.push(item);
                u32::try_from(examples.len() - 1).unwrap_or_default()
            }));
            // Too many kinds of item, as with `$1, $2, ...`.
            if examples.len() > SHORTEST_RUN + shape_of_item.len() / 2 + 1_000 {
                return None;
            }
        }
        if shape_of_item.len() < SHORTEST_RUN.max(2 * examples.len()) {
            return None;
        }
        let (copied, start) = (self.runs.last().map_or(0, |it| it.ends.1), self.literals.len());
        self.sql.push_str(original.sql.get(copied..original.text(first.clone())?.start)?);
        let mut shapes = Vec::new();
        for item in [&first].into_iter().chain(&examples).chain([&last]) {
            let (before, is_example) = (self.literals.len(), *item != first && *item != last);
            self.sql.push_str(if *item == first { "" } else { ", " });
            // The parser would fold a minus sign into its number, which then starts where no literal does.
            original.write_item(item.clone(), &mut self.sql, |out, it| {
                self.literal_starts.push(out.len());
                out.push_str(original.spell(it)[1]);
            })?;
            self.literals
                .extend(original.literals(item.clone()).map(|it| (!is_example).then(|| original.spell(&it).concat())));
            shapes.extend(is_example.then_some(before..self.literals.len()));
        }
        let ends = (self.sql.len(), original.text(last.clone())?.end);
        self.runs.push(Run { middle, shape_of_item, shapes, positions: start..self.literals.len(), ends });
        Some(last.end)
    }

    /// Takes the short statement's rewritten text, with marks for its holes. None if it cannot stand for the whole.
    pub fn expand(&self, marked: &str) -> SqlResult<Option<String>> {
        let (mut whole, mut rest, mut is_used) = (String::new(), marked, vec![false; self.literals.len()]);
        literal_holes(marked).for_each(|(position, _)| is_used.get_mut(position).into_iter().for_each(|it| *it = true));
        if is_used.contains(&false) {
            return Ok(None);
        }
        loop {
            let starts_run = |(position, place): (usize, Range<usize>)| {
                Some((
                    self.runs.get(self.runs.binary_search_by_key(&position, |it| it.positions.start).ok()?)?,
                    place.start,
                ))
            };
            let Some((run, start)) = literal_holes(rest).find_map(starts_run) else {
                return Ok(self.fill(rest, &mut whole).map(|()| whole));
            };
            let Some((before, items, after)) = split_run(run, rest, start) else { return Ok(None) };
            let shapes: Option<Vec<_>> = items.iter().zip(&run.shapes).map(|(text, own)| pieces(text, own)).collect();
            let (Some(shapes), Some(())) = (shapes, self.fill(before, &mut whole)) else { return Ok(None) };
            for (item, shape) in self.original.items(run.middle.clone()).zip(&run.shape_of_item) {
                let literals: Vec<Literal> = self.original.literals(item).collect();
                whole.push(',');
                for (text, literal) in shapes.get(*shape as usize).into_iter().flatten() {
                    whole.push_str(text);
                    whole.extend(
                        literal.and_then(|it| literals.get(it)).into_iter().flat_map(|it| self.original.spell(it)),
                    );
                }
                check_rewritten_size(whole.len())?;
            }
            rest = after;
        }
    }

    /// For text outside the runs, where a shape's literal has no value.
    fn fill(&self, marked: &str, whole: &mut String) -> Option<()> {
        let mut copied = 0;
        for (position, place) in literal_holes(marked) {
            whole.extend([marked.get(copied..place.start)?, self.literals.get(position)?.as_ref()?]);
            copied = place.end;
        }
        marked.get(copied..).map(|it| whole.push_str(it))
    }
}

/// Each one's position, and its mark's place in the text.
fn literal_holes(marked: &str) -> impl Iterator<Item = (usize, Range<usize>)> {
    let mut marks = marked.match_indices(MARK).map(|(at, _)| at);
    let places = std::iter::from_fn(move || Some(marks.next()?..marks.next()? + 1));
    places.filter_map(|place| Some((Hole::literal_position(marked.get(place.clone())?)?, place)))
}

/// The text up to the end of the first item, each shape's text, and the text from the comma before the last item.
fn split_run<'t>(run: &Run, marked: &'t str, start: usize) -> Option<(&'t str, Vec<&'t str>, &'t str)> {
    let rest = marked.get(start..)?;
    let (_, last) = literal_holes(rest).find(|(position, _)| position + 1 == run.positions.end)?;
    let (mut depth, mut lowest, mut commas) = (0, 0, Vec::new());
    for it in scan(&rest.get(..last.end)?.replace(MARK, " ")).ok()? {
        depth += nesting(it.token);
        if depth < lowest {
            (lowest, commas) = (depth, Vec::new());
        }
        commas.extend((it.token == Token::Ascii44 && depth == lowest).then_some(start + it.range().start));
    }
    let items: Vec<&str> = commas.array_windows().map(|[from, to]| marked.get(from + 1..*to)).collect::<Option<_>>()?;
    (items.len() == run.shapes.len()).then_some((
        marked.get(..*commas.first()?)?,
        items,
        marked.get(*commas.last()?..)?,
    ))
}

/// Each piece of a shape's text, with the number of the item's literal that follows it.
fn pieces<'t>(text: &'t str, own: &Range<usize>) -> Option<Vec<(&'t str, Option<usize>)>> {
    let (mut pieces, mut copied) = (Vec::new(), 0);
    for (position, place) in literal_holes(text) {
        pieces.push((text.get(copied..place.start)?, Some(own.contains(&position).then(|| position - own.start)?)));
        copied = place.end;
    }
    pieces.push((text.get(copied..)?, None));
    // A name of Rowgate's own could stand for something that is computed once for this item.
    Some(pieces).filter(|_| !text.contains("rowgate"))
}
