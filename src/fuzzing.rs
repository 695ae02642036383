//! What the targets under `fuzz/` run. It is no part of an ordinary build; the tests compile it so that it stays current.
//!
//! `scripts/fuzz` names a policy and a snapshot in `ROWGATE_POLICY` and `ROWGATE_CATALOG`.
#![allow(clippy::unwrap_used, clippy::panic, reason = "a fuzzer learns of a fault by a panic")]

use std::path::PathBuf;
use std::sync::{Arc, LazyLock};

use bytes::BytesMut;

use crate::access::{Requested, Rules};
use crate::catalog::{Catalog, SearchPath};
use crate::policy::Source;
use crate::proxy::{Options, Proxy};
use crate::rewrite::{Request, Rewriter, Style};
use crate::upstream::Upstream;
use crate::{inspect, loading, proxy, rewrite};

fn path(variable: &str) -> PathBuf {
    std::env::var_os(variable).unwrap().into()
}

static RULES: LazyLock<Arc<Rules>> = LazyLock::new(|| {
    let catalog = Arc::new(Catalog::from_file(&path("ROWGATE_CATALOG")).unwrap());
    Arc::new(loading::from_catalog(crate::policy::read_sources(&path("ROWGATE_POLICY")).unwrap(), catalog).unwrap())
});

/// A client's and a server's bytes, through one session. The byte 0xFE changes who speaks.
pub fn frames(input: &[u8]) {
    static PROXY: LazyLock<Arc<Proxy>> = LazyLock::new(|| {
        // No connection is ever made.
        let upstream = Arc::new(Upstream::parse("host=/nonexistent user=nobody").unwrap());
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let database = crate::upstream::OwnPool::new(Arc::clone(&upstream)).unwrap();
        let options = Options { keeps_metrics: true, ..Options::small(PathBuf::new()) };
        runtime.block_on(Proxy::with_rules(options, upstream, database, Rules::clone(&RULES))).unwrap()
    });
    let mut session = proxy::Session::new(Arc::clone(&PROXY), 1, "alice".to_owned(), None, Default::default());
    session.server = Some(Box::default());
    let (mut from_client, mut from_server) = (BytesMut::new(), BytesMut::new());
    for (turn, piece) in input.split(|it| *it == 0xfe).enumerate() {
        if turn % 2 == 0 { &mut from_client } else { &mut from_server }.extend_from_slice(piece);
        session.fetched.may_block = true;
        if session.server_bytes(&mut from_server).is_err() || session.client_bytes(&mut from_client).is_err() {
            return;
        }
    }
}

/// A startup packet after its length.
pub fn startup(input: &[u8]) {
    let Some((version, body)) = input.split_first_chunk() else { return };
    if let Ok(startup) = proxy::Startup::read(u32::from_be_bytes(*version), body, &mut BytesMut::new()) {
        SearchPath::new(&RULES.catalog, startup.settings.get("search_path").map(String::as_str));
        let settings = startup.settings.iter().map(|(name, value)| (name.as_str(), Some(value.as_str()), false));
        let sql = rewrite::housekeeping::configure(settings);
        assert_eq!(rewrite::split(&sql).unwrap().len(), 1, "a setting became SQL");
    }
}

/// A policy file, through the loader and the commands that need no database.
pub fn policy(input: &[u8]) {
    let Ok(text) = std::str::from_utf8(input) else { return };
    // It must not be told to read other files.
    if text.contains("statements") || text.contains('\\') && text.contains("entry_points") {
        return;
    }
    let sources = vec![Source { path: "policy.yaml".into(), text: text.to_owned() }];
    match loading::from_catalog(sources, Arc::clone(&RULES.catalog)).map(Arc::new) {
        Ok(rules) => {
            inspect::report::report(&rules, |_, _| ());
            inspect::export::export(&rules, |_, _| ()).unwrap();
        }
        Err(problems) => assert!(!problems.to_string().is_empty()),
    }
}

/// SQL, as a restricted user. What comes out must be one valid statement.
pub fn rewriter(input: &[u8]) {
    static REWRITER: LazyLock<Rewriter> = LazyLock::new(Rewriter::default);
    let Some(sql) = std::str::from_utf8(input).ok().filter(|it| !it.contains('\0')) else { return };
    let access = inspect::user_access(&RULES, "alice", &Requested::new()).unwrap();
    let path = SearchPath::new(&RULES.catalog, None);
    let request = Request::standalone(&access, &path, Style::Wire);
    rewrite::without_literals(sql);
    for statement in rewrite::split(sql).unwrap_or_default() {
        if let Ok(rewritten) = REWRITER.rewrite(request, statement).and_then(|it| it.with_values(&access)) {
            let count = rewrite::split(&format!("/**/{}", &*rewritten)).map(|it| it.len());
            assert!(count.as_ref().is_ok_and(|it| *it <= 1), "{statement}\n  became {}\n  {count:?}", &*rewritten);
            let _ = REWRITER.explain(request, statement);
        }
    }
}
