use std::sync::Arc;

use bytes::BytesMut;

use super::{BatchOutcome, Event, MAX_REPLIES, ReplyQueue};
use crate::error::sqlstate;
use crate::proxy::session::recording::Recording;
use crate::proxy::session::replies::Awaits::{self, Bind, Close, Description, Execute, Handover, Parse, Ready, Sync};
use crate::proxy::session::replies::{Reply, Shown, Undo, write_step};
use crate::proxy::session::statements::Statement;
use crate::rewrite::{CheckColumn, Effect, Plan};
use crate::wire::{self, Fields, HEADER_BYTES};

const STATEMENT: Awaits = Awaits::Statement;

type Message = (char, Vec<u8>);

fn queue_of(replies: impl IntoIterator<Item = Reply>) -> ReplyQueue {
    let mut queue = ReplyQueue::default();
    queue.expect_all(replies);
    queue
}

fn awaiting(all: &[Awaits]) -> ReplyQueue {
    queue_of(all.iter().copied().map(Reply::to))
}

fn kinds<'a>(replies: impl IntoIterator<Item = &'a Reply>) -> Vec<Awaits> {
    replies.into_iter().map(|it| it.awaits).collect()
}

fn planned(awaits: Awaits, change: impl FnOnce(&mut Plan)) -> Reply {
    let mut plan = Plan::default();
    change(&mut plan);
    Reply { plan: Some(Arc::new(plan)), ..Reply::to(awaits) }
}

fn checked(awaits: Awaits, column: CheckColumn) -> Reply {
    planned(awaits, |it| it.findings.check_column = column)
}

fn undoing(awaits: Awaits, undo: Undo) -> Reply {
    Reply { undo: vec![undo], ..Reply::to(awaits) }
}

fn replacing_unnamed(old: &str) -> Reply {
    undoing(Parse, Undo::Unnamed(Some(Arc::new(Statement::new(old.to_owned(), Vec::new())))))
}

fn complete(tag: &str) -> Message {
    ('C', format!("{tag}\0").into_bytes())
}

fn counted(tag: char, items: Vec<Vec<u8>>) -> Message {
    (tag, [(items.len() as u16).to_be_bytes().to_vec(), items.concat()].concat())
}

fn row(values: &[Option<&str>]) -> Message {
    let value = |it: &Option<&str>| match it {
        Some(text) => [&(text.len() as u32).to_be_bytes(), text.as_bytes()].concat(),
        None => vec![0xff; 4],
    };
    counted('D', values.iter().map(value).collect())
}

fn columns(names: &[&str]) -> Message {
    counted('T', names.iter().map(|it| [it.as_bytes(), &[0; 19]].concat()).collect())
}

fn parameters(types: &[u32]) -> Message {
    counted('t', types.iter().map(|it| it.to_be_bytes().to_vec()).collect())
}

/// What the client gets for the server's messages.
fn relay(queue: &mut ReplyQueue, messages: impl IntoIterator<Item = Message>) -> Vec<Message> {
    let mut out = BytesMut::new();
    for (tag, body) in messages {
        if queue.answer(tag as u8, Fields(&body), &mut out).unwrap().0 {
            wire::put_message(&mut out, tag as u8, |out| out.extend_from_slice(&body));
        }
    }
    let next =
        || wire::header(&out).unwrap().map(|(tag, size)| (tag.into(), out.split_to(size)[HEADER_BYTES..].to_vec()));
    std::iter::from_fn(next).collect()
}

fn usual(tag: char) -> Message {
    match tag {
        'C' => complete("SELECT 1"),
        'D' => row(&[Some("1")]),
        'T' => columns(&["id"]),
        'Z' => (tag, b"I".to_vec()),
        _ => (tag, Vec::new()),
    }
}

/// The same by the messages' types alone.
fn relay_tags(queue: &mut ReplyQueue, tags: &str) -> String {
    relay(queue, tags.chars().map(usual)).into_iter().map(|(tag, _)| tag).collect()
}

fn event(queue: &mut ReplyQueue, (tag, body): Message) -> Option<Event> {
    queue.answer(tag as u8, Fields(&body), &mut BytesMut::new()).unwrap().1
}

fn outcome(queue: &mut ReplyQueue) -> BatchOutcome {
    let Some(Event::Ready(b'I', outcome)) = event(queue, usual('Z')) else { panic!("the batch has not ended") };
    outcome
}

#[test]
fn the_answers_to_the_clients_messages_are_forwarded() {
    for (awaited, answers) in [
        (&[Parse, Bind, Description, Execute, Close, Sync][..], "12TDDC3Z"),
        (&[Description, Execute, Sync], "nIZ"),
        (&[Execute, Execute, Sync], "DsDCZ"),
        (&[STATEMENT, STATEMENT, Ready], "TDCCZ"),
        (&[STATEMENT, Ready], "HcCZ"),
        (&[Ready], "IZ"),
        (&[Ready], "VZ"),
    ] {
        let mut queue = awaiting(awaited);
        assert_eq!(relay_tags(&mut queue, answers), answers);
        assert!(queue.is_empty() && !queue.has_batch_in_flight(), "{answers}");
    }
}

#[test]
fn the_answers_to_the_proxys_messages_are_dropped() {
    let mut queue = queue_of([Reply::hidden(Close), Reply::hidden(Parse), Reply::to(Bind), Reply::hidden(Description)]);
    queue.expect_all(write_step(&mut BytesMut::new(), b"SELECT 1", &Reply::to(Execute), Shown::Nothing));
    queue.expect(Reply::to(Execute));
    assert_eq!(relay_tags(&mut queue, "312T312DC3DC"), "2DC");
    assert!(queue.is_empty());
}

#[test]
fn a_message_out_of_step_is_an_error() {
    for (awaited, tag) in [(&[][..], 'Z'), (&[Parse], '2'), (&[Execute], 'Z'), (&[Sync], 'D'), (&[STATEMENT], 's')] {
        let mut out = BytesMut::new();
        let error = awaiting(awaited).answer(tag as u8, Fields(&usual(tag).1), &mut out).err().unwrap();
        assert_eq!((error.code, out.len()), (sqlstate::PROTOCOL_VIOLATION, 0), "{awaited:?}");
    }
}

#[test]
fn only_rows_that_need_no_change_pass_in_runs() {
    assert!(awaiting(&[Execute]).passes_rows());
    assert!(!ReplyQueue::default().passes_rows());
    for reply in
        [Reply::hidden(Execute), checked(Execute, CheckColumn::AfterOthers), checked(Execute, CheckColumn::Alone)]
    {
        assert!(!queue_of([reply]).passes_rows());
    }
}

#[test]
fn rows_count_for_the_statement_that_is_running() {
    let mut queue = awaiting(&[Execute, Execute]);
    queue.count_rows(2);
    queue.count_rows(3);
    assert_eq!(queue.iter().map(|it| it.rows).collect::<Vec<_>>(), [5, 0]);
}

#[test]
fn a_check_column_is_cut_off() {
    let mut queue = queue_of([checked(STATEMENT, CheckColumn::AfterOthers)]);
    assert_eq!(
        relay(&mut queue, [columns(&["id", "check"]), row(&[Some("7"), None]), complete("UPDATE 1")]),
        [columns(&["id"]), row(&[Some("7")]), complete("UPDATE 1")]
    );
}

#[test]
fn a_write_with_only_a_check_column_has_no_rows() {
    let mut queue = queue_of([Description, Execute, STATEMENT].map(|it| checked(it, CheckColumn::Alone)));
    assert_eq!(relay_tags(&mut queue, "TDCTDC"), "nCC");
}

#[test]
fn the_parameters_that_the_proxy_added_are_not_described() {
    let mut queue = queue_of([Reply { parameters: 1, ..Reply::to(Description) }]);
    assert_eq!(relay(&mut queue, [parameters(&[23, 25])]), [parameters(&[23])]);
    assert_eq!(relay_tags(&mut queue, "n"), "n");
}

#[test]
fn a_stand_in_reports_the_tag_of_the_clients_statement() {
    for (effect, own, sent, expected) in [
        (Effect::DiscardAll, None, "DO", "DISCARD ALL"),
        (Effect::ResetAll, None, "DO", "RESET"),
        (Effect::Set(Vec::new()), Some("SET"), "DO", "SET"),
        (Effect::Set(Vec::new()), None, "SELECT 1", "SELECT 1"),
        (Effect::Deallocate(None), Some("DEALLOCATE ALL"), "UNLISTEN", "DEALLOCATE ALL"),
    ] {
        let mut queue = queue_of([planned(Execute, |it| (it.effect, it.tag) = (effect, own))]);
        assert_eq!(relay(&mut queue, [complete(sent)]), [complete(expected)]);
    }
}

#[test]
fn a_staged_copy_reports_its_tag_and_is_recorded_once_its_rows_are_stored() {
    let step = |shown| Reply { shown, recording: Some(Recording::without_subject()), ..Reply::to(STATEMENT) };
    let steps = || queue_of([Shown::Nothing, Shown::HoldingTag, Shown::Nothing, Shown::HeldTag].map(step));
    let tags = ["CREATE TABLE", "COPY 2", "SELECT 0", "DROP TABLE"].map(complete);
    let mut queue = steps();
    assert_eq!(relay(&mut queue, tags[..3].to_vec()), []);
    assert_eq!(relay(&mut queue, tags[3..].to_vec()), [complete("COPY 2")]);
    let mut queue = steps();
    assert_eq!(tags.map(|it| matches!(event(&mut queue, it), Some(Event::Recorded(_)))), [false, false, false, true]);
}

#[test]
fn a_copy_that_has_started_still_awaits_its_end() {
    let mut queue = awaiting(&[Execute]);
    assert!(matches!(event(&mut queue, usual('G')), Some(Event::CopyStarted)));
    assert_eq!(kinds(queue.iter()), [Execute]);
}

#[test]
fn a_handover_is_no_batch_of_the_client() {
    let mut queue = queue_of([Reply::hidden(Handover)]);
    assert!(!queue.has_batch_in_flight() && !queue.passes_rows());
    queue.expect_all([STATEMENT, Ready].map(Reply::to));
    assert_eq!(relay_tags(&mut queue, "CZ"), "");
    assert!(queue.has_batch_in_flight());
    assert_eq!(relay_tags(&mut queue, "CZ"), "CZ");
}

#[test]
fn an_error_skips_to_the_next_sync() {
    let mut queue = awaiting(&[Parse, Bind, Execute, Sync, Parse, Sync]);
    relay_tags(&mut queue, "1");
    assert_eq!(kinds(&queue.fail()), [Bind, Execute]);
    assert_eq!(kinds(queue.iter()), [Sync, Parse, Sync]);
}

#[test]
fn an_error_in_the_extended_protocol_skips_simple_queries_too() {
    let mut queue = awaiting(&[Bind, STATEMENT, Ready, Sync]);
    assert_eq!(kinds(&queue.fail()), [Bind, STATEMENT, Ready]);
    assert_eq!(outcome(&mut queue), BatchOutcome::Failed);
    assert!(!queue.has_batch_in_flight());
}

#[test]
fn an_error_in_a_simple_query_skips_only_the_rest_of_it() {
    let mut queue = awaiting(&[STATEMENT, STATEMENT, Ready, STATEMENT, Ready]);
    assert_eq!(kinds(&queue.fail()), [STATEMENT, STATEMENT]);
    assert_eq!(kinds(queue.iter()), [Ready, STATEMENT, Ready]);
}

#[test]
fn an_error_at_commit_skips_nothing() {
    for end in [Sync, Ready] {
        let mut queue = awaiting(&[end, Parse]);
        assert!(queue.fail().is_empty());
        assert_eq!(outcome(&mut queue), BatchOutcome::Failed);
    }
}

#[test]
fn an_error_before_the_sync_was_sent_counts_for_that_batch_alone() {
    let mut queue = awaiting(&[Parse, Bind]);
    queue.fail();
    assert!(queue.is_empty());
    queue.expect_all([Sync, Sync].map(Reply::to));
    assert_eq!([outcome(&mut queue), outcome(&mut queue)], [BatchOutcome::Failed, BatchOutcome::NoError]);
}

#[test]
fn a_change_holds_up_the_next_batch_until_its_own_has_ended() {
    let mut queue = queue_of([undoing(Execute, Undo::Pin(None))]);
    assert!(!queue.may_undo_earlier_batch());
    queue.expect(Reply::to(Sync));
    relay_tags(&mut queue, "C");
    assert!(queue.may_undo_earlier_batch());
    relay_tags(&mut queue, "Z");
    queue.settle_changes();
    queue.expect(Reply::to(Sync));
    assert!(!queue.may_undo_earlier_batch());
}

#[test]
fn a_new_unnamed_statement_holds_up_only_what_relies_on_it() {
    let mut queue = awaiting(&[Sync]);
    queue.note_unnamed_change();
    queue.expect(replacing_unnamed("old"));
    assert!(!queue.is_unnamed_in_doubt());
    queue.expect(Reply::to(Sync));
    assert!(queue.is_unnamed_in_doubt() && !queue.may_undo_earlier_batch());
    relay_tags(&mut queue, "Z1");
    assert!(queue.is_unnamed_in_doubt());
    queue.expect(Reply::to(Sync));
    relay_tags(&mut queue, "Z");
    assert!(!queue.is_unnamed_in_doubt());
}

#[test]
fn a_failed_parse_drops_the_old_unnamed_statement_and_a_skipped_one_keeps_it() {
    let mut queue = queue_of([replacing_unnamed("a"), replacing_unnamed("b"), Reply::to(Sync), replacing_unnamed("c")]);
    let sql = |old: Option<&mut Option<Arc<Statement>>>| old.unwrap().as_ref().map(|it| it.sql.clone());
    let restored: Vec<_> = queue.fail().iter_mut().map(|it| sql(it.replaced_unnamed())).collect();
    assert_eq!(restored, [None, Some("b".to_owned())]);
    assert_eq!(sql(queue.next_replaced_unnamed()).as_deref(), Some("c"));
}

#[test]
fn an_answer_makes_room_in_a_full_queue() {
    let mut queue = awaiting(&[Sync; MAX_REPLIES]);
    assert!(queue.is_full());
    relay_tags(&mut queue, "Z");
    assert!(!queue.is_full());
}
