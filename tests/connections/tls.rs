use std::path::Path;
use std::process::Command;

use super::{IDS, POLICY, SCHEMA};
use crate::support::{Database, Postgres, Proxy, binaries_with_tls, eventually, finished, psql, rowgate};

/// Writes `NAME-ca.crt`, and `NAME.crt` and `NAME.key` for `localhost`.
pub fn certificate(folder: &Path, name: &str) -> [String; 3] {
    let common = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
    let leaf = "-subj /CN=localhost -addext subjectAltName=DNS:localhost -addext basicConstraints=CA:false";
    for arguments in [
        format!("{common} -subj /CN={name} -keyout {name}-ca.key -out {name}-ca.crt"),
        format!("{common} {leaf} -CA {name}-ca.crt -CAkey {name}-ca.key -keyout {name}.key -out {name}.crt"),
    ] {
        let (status, output) = finished(Command::new("openssl").args(arguments.split(' ')).current_dir(folder));
        assert_eq!(status, 0, "{output}");
    }
    ["-ca.crt", ".crt", ".key"].map(|suffix| folder.join(format!("{name}{suffix}")).display().to_string())
}

#[test]
fn clients_get_tls_with_channel_binding_and_can_be_held_to_it() {
    let (database, folder) = (Database::new(SCHEMA), tempfile::tempdir().unwrap());
    let [root, certificate, key] = certificate(folder.path(), "proxy");
    let verified = format!("sslmode=verify-full&sslrootcert={root}&channel_binding=require");
    for (flag, works) in [
        ("--watch", [true, true, true]),
        ("--require-tls", [false, true, true]),
        ("--require-channel-binding", [false, false, true]),
    ] {
        let proxy = Proxy::start(&database, POLICY, &["--tls-cert", &certificate, "--tls-key", &key, flag]);
        let attempt = |options| {
            psql(&format!("{}?{options}", proxy.url("bob").replace("127.0.0.1", "localhost")), &[IDS])
                == (0, "2\n".to_owned())
        };
        assert_eq!(
            ["sslmode=disable", "sslmode=require&channel_binding=disable", &verified].map(attempt),
            works,
            "{flag}"
        );
    }
}

#[test]
fn the_upstream_is_reached_as_sslmode_says() {
    let postgres = Postgres::start_from(binaries_with_tls()).unwrap();
    let database = Database::on(&postgres, SCHEMA);
    let connects = |host: &str, options: &str| {
        finished(&mut rowgate(&[
            "catalog",
            "--upstream",
            &format!("{}?{options}", database.url().replace("127.0.0.1", host)),
        ]))
        .0 == 0
    };
    assert_eq!([connects("localhost", "sslmode=prefer"), connects("localhost", "sslmode=require")], [true, false]);
    let ([root, certificate, key], [other_root, ..]) =
        (certificate(postgres.folder.path(), "server"), certificate(postgres.folder.path(), "other"));
    postgres.give(Path::new(&key)).unwrap();
    let mut admin = database.connect();
    for (name, value) in [("ssl_cert_file", certificate.as_str()), ("ssl_key_file", &key), ("ssl", "on")] {
        admin.run(&format!("ALTER SYSTEM SET {name} = '{value}'"));
    }
    admin.run("SELECT pg_reload_conf()");
    eventually("the server offered TLS", || connects("localhost", "sslmode=require"));
    for (host, mode, root, works) in [
        ("localhost", "verify-full", &root, true),
        ("127.0.0.1", "verify-full", &root, false),
        ("127.0.0.1", "verify-ca", &root, true),
        ("localhost", "verify-ca", &other_root, false),
    ] {
        assert_eq!(connects(host, &format!("sslmode={mode}&sslrootcert={root}")), works, "{host} {mode} {root}");
    }
    let proxy = Proxy::with_files(&format!("{}?sslmode=require", database.url()), &[("policy.yaml", POLICY)], &[]);
    assert_eq!(proxy.connect("admin").run("SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()"), "t");
}

#[test]
fn direct_tls_takes_only_a_client_that_names_the_protocol() {
    let (database, folder) = (Database::new(SCHEMA), tempfile::tempdir().unwrap());
    let [_, certificate, key] = certificate(folder.path(), "proxy");
    let proxy = Proxy::start(&database, POLICY, &["--tls-cert", &certificate, "--tls-key", &key]);
    let startup = folder.path().join("startup");
    // A message of the wrong kind follows, so that the proxy ends the connection.
    std::fs::write(&startup, b"\0\0\0\x12\0\x03\0\0user\0bob\0\0X\0\0\0\x04").unwrap();
    let is_challenged = |flags: &[&str]| {
        let mut client = Command::new("openssl");
        client.args(["s_client", "-quiet", "-connect", &format!("127.0.0.1:{}", proxy.port)]).args(flags);
        finished(client.stdin(std::fs::File::open(&startup).unwrap())).1.contains("SCRAM-SHA-256")
    };
    assert_eq!([&["-alpn", "postgresql"], &["-alpn", "h2"], &[][..]].map(is_challenged), [true, false, false]);
}

#[test]
fn a_cancel_request_over_tls_ends_with_a_clean_close() {
    let (database, folder) = (Database::new(SCHEMA), tempfile::tempdir().unwrap());
    let [_, certificate, key] = certificate(folder.path(), "proxy");
    let proxy = Proxy::start(&database, POLICY, &["--tls-cert", &certificate, "--tls-key", &key]);
    let request = folder.path().join("request");
    std::fs::write(&request, b"\0\0\0\x10\x04\xd2\x16\x2e\0\0\0\x01\0\0\0\x01").unwrap();
    let mut client = Command::new("openssl");
    client.args(["s_client", "-ign_eof", "-starttls", "postgres", "-connect", &format!("127.0.0.1:{}", proxy.port)]);
    let said = finished(client.stdin(std::fs::File::open(&request).unwrap())).1;
    assert!(said.contains("\nclosed\n") && !said.contains("unexpected eof"), "{said}");
}
