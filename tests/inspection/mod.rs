//! The commands that answer an admin's questions. Where it can be, each answer is held against the proxy's own.

mod access;
mod diff;
mod export;
mod files;
mod lints;
mod report;
mod starting;
mod why;

use serde_json::Value;

use crate::support::{Database, Proxy, read, repository, rowgate};

const USERS: [&str; 10] = ["alice", "bob", "carol", "dave", "erin", "frank", "grace", "heidi", "victor", "admin"];

/// A database, and a folder in which the commands run and find their policy.
struct Site {
    database: Database<'static>,
    folder: tempfile::TempDir,
}

impl Site {
    fn new(schema: &str, policy: &str) -> Self {
        let site = Self { database: Database::new(schema), folder: tempfile::tempdir().unwrap() };
        site.write("policy.yaml", policy);
        site
    }

    /// `more` is another file of the policy.
    fn erp(more: &str) -> Self {
        let site = Self::new(&read("fixtures/erp.sql"), &format!("version: 1\n{more}"));
        for file in repository("policies/erp").read_dir().unwrap().flatten() {
            std::fs::copy(file.path(), site.folder.path().join(file.file_name())).unwrap();
        }
        site
    }

    fn write(&self, name: &str, text: impl AsRef<[u8]>) {
        std::fs::write(self.folder.path().join(name), text).unwrap();
    }

    /// The exit status, standard output and standard error.
    fn run(&self, arguments: &[&str]) -> (i32, String, String) {
        let environment = [("ROWGATE_POLICY", "."), ("ROWGATE_UPSTREAM", &self.database.url())];
        let output = rowgate(arguments).envs(environment).current_dir(&self.folder).output().unwrap();
        let [out, error] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
        (output.status.code().unwrap(), out, error)
    }

    #[track_caller]
    fn text(&self, arguments: &[&str]) -> String {
        let (status, out, error) = self.run(arguments);
        assert_eq!(status, 0, "{out}{error}");
        out
    }

    #[track_caller]
    fn json(&self, arguments: &[&str]) -> Value {
        serde_json::from_str(&self.text(&[arguments, &["--format", "json"]].concat())).unwrap()
    }

    fn proxy(&self) -> Proxy {
        Proxy::with_files(&self.database.url(), &[], &["--policy", self.folder.path().to_str().unwrap()])
    }
}

fn items(list: &Value) -> &[Value] {
    list.as_array().unwrap()
}

#[track_caller]
fn entry<'v>(list: &'v Value, key: &str, name: &str) -> &'v Value {
    items(list).iter().find(|it| it[key] == name).unwrap_or_else(|| panic!("no {name} in {list}"))
}

fn names<'v>(list: &'v Value, key: &str) -> Vec<&'v str> {
    items(list).iter().map(|it| it[key].as_str().unwrap()).collect()
}
