//! The upstream, named as libpq names it.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use super::{IDS, POLICY, SCHEMA};
use crate::support::{Database, PASSWORD, Postgres, Proxy, binaries_with_tls, finished, psql, rowgate};

/// `expected` is empty if it is to connect, or else a part of the one line that says why not.
#[track_caller]
fn check(upstream: &str, variables: &[(&str, &str)], expected: &str) {
    let mut command = rowgate(&["init"]);
    command.args(Some(["--upstream", upstream]).filter(|_| !upstream.is_empty()).into_iter().flatten());
    let (status, said) = finished(command.env("HOME", "/nonexistent").envs(variables.iter().copied()));
    let is_right = if expected.is_empty() { status == 0 } else { said.lines().count() == 1 && said.contains(expected) };
    assert!(is_right, "{upstream} {variables:?}: {said}");
}

fn write_private(file: &Path, text: &str) {
    std::fs::write(file, text).unwrap();
    std::fs::set_permissions(file, PermissionsExt::from_mode(0o600)).unwrap();
}

fn shell(folder: &Path, script: &str) {
    let (status, output) = finished(Command::new("sh").args(["-ec", script]).current_dir(folder));
    assert_eq!(status, 0, "{output}");
}

#[test]
fn variables_files_and_parameters_are_obeyed() {
    let (database, home) = (Database::new(SCHEMA), tempfile::tempdir().unwrap());
    let (port, password, name) =
        (database.postgres.port.to_string(), database.postgres.password.as_str(), &database.name);
    let (url, bare) = (database.url(), format!("postgres://postgres@127.0.0.1:{port}/{name}"));
    let at_home = [("HOME", home.path().to_str().unwrap())];
    write_private(
        &home.path().join(".pgpass"),
        &format!("# first\nother:*:*:*:no\n127.0.0.1:{port}:*:postgres:{password}\n"),
    );
    let service = format!("[other]\nport=1\n[shop]\nhost=127.0.0.1\nport={port}\nuser=postgres\ndbname={name}\n");
    std::fs::write(home.path().join(".pg_service.conf"), service).unwrap();
    let all = [
        ("PGHOST", "127.0.0.1"),
        ("PGPORT", &port),
        ("PGUSER", "postgres"),
        ("PGPASSWORD", password),
        ("PGDATABASE", name),
    ];
    check("", &all, "");
    check("", &[], "name the database");
    check(&bare, &[], "asks for a password");
    check(&bare, &at_home, "");
    check(&format!("{bare}?passfile={}/.pgpass", at_home[0].1), &[], "");
    check("service=shop", &at_home, "");
    check("service=none", &at_home, "\"none\"");
    check(&url, &[("PGSSLMODE", "verify-full")], "does not offer TLS");
    check(&url, &[("PGREQUIRESSL", "1")], "does not offer TLS");
    check(&format!("{url}?sslmode=disable"), &[("PGSSLMODE", "verify-full")], "");
    check(
        &format!("postgres://postgres:{password}@elsewhere.invalid:1/{name}?hostaddr=127.0.0.1&port={port}"),
        &[],
        "",
    );
    for (parameters, expected) in [
        ("keepalives=1&keepalives_idle=5&keepalives_interval=1&keepalives_count=2&tcp_user_timeout=9000", ""),
        ("sslsni=0&gssencmode=disable&sslcompression=0&sslnegotiation=postgres&load_balance_hosts=random", ""),
        ("require_auth=scram-sha-256", ""),
        ("require_auth=!md5,!password", ""),
        ("require_auth=md5,none", "require_auth does not allow"),
        ("channel_binding=require", "needs TLS"),
        ("gssencmode=require", "gssencmode"),
        ("options=-c%20work_mem%3Dlots", "work_mem"),
    ] {
        check(&format!("{url}?{parameters}"), &[], expected);
    }
    std::fs::set_permissions(home.path().join(".pgpass"), PermissionsExt::from_mode(0o644)).unwrap();
    check(&bare, &at_home, "chmod 600");
    let url = format!("{url}?application_name=shop&options=-c%20app.key%3Dhidden");
    let proxy = Proxy::with_files(&url, &[("policy.yaml", POLICY)], &[]);
    assert_eq!(
        ["application_name", "app.key"].map(|it| proxy.connect("alice").ask(&format!("SHOW {it}"))),
        ["shop", "42501"]
    );
}

#[test]
fn a_changed_password_file_is_taken_up() {
    let (database, folder) = (Database::new(SCHEMA), tempfile::tempdir().unwrap());
    let (account, file, mut direct) =
        (format!("{}_rotating", database.name), folder.path().join("pass"), database.connect());
    direct.run(&format!("CREATE ROLE {account} LOGIN PASSWORD 'first' IN ROLE pg_read_all_data"));
    write_private(&file, "*:*:*:*:first");
    let url = format!(
        "postgres://{account}@127.0.0.1:{}/{}?passfile={}",
        database.postgres.port,
        database.name,
        file.display()
    );
    let proxy = Proxy::with_files(&url, &[("policy.yaml", POLICY)], &[]);
    write_private(&file, "*:*:*:*:sec\\:ond");
    direct.run(&format!("ALTER ROLE {account} PASSWORD 'sec:ond'"));
    direct.run(&format!("SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE usename = '{account}'"));
    proxy.reload(POLICY);
    assert_eq!(proxy.connect("alice").ask(IDS), "1;3");
}

/// The commands of PostgreSQL's manual. `-x509v1` asks a newer OpenSSL for what the older ones make.
const AS_IN_THE_MANUAL: &str = "
v1=$(openssl req -help 2>&1 | grep -o -- -x509v1 || true)
openssl req -new -x509 -days 2 -nodes -out self.crt -keyout self.key -subj /CN=localhost
for root in root other; do openssl req -new -x509 -days 2 -nodes -out $root.crt -keyout $root.key -subj /CN=root; done
for name in localhost postgres; do
  openssl req -new -nodes -out $name.csr -keyout $name.key -subj /CN=$name
  if [ -n \"$v1\" ]; then openssl req -in $name.csr $v1 -days 2 -CA root.crt -CAkey root.key -config /dev/null -out $name.crt
  else openssl x509 -req -in $name.csr -days 2 -CA root.crt -CAkey root.key -CAcreateserial -out $name.crt; fi
done
openssl x509 -in localhost.crt -noout -text | grep -q 'Version: 1'
openssl req -new -x509 -newkey ed25519 -days 2 -nodes -out edwards.crt -keyout edwards.key -subj /CN=localhost";

#[test]
fn certificates_as_the_manual_makes_them_work_with_channel_binding() {
    let postgres = Postgres::start_from(binaries_with_tls()).unwrap();
    let (database, folder) = (Database::on(&postgres, SCHEMA), postgres.folder.path());
    shell(folder, AS_IN_THE_MANUAL);
    let url = |parameters: &str| {
        let parameters = parameters.replace('@', &format!("{}/", folder.display()));
        format!("{}?{parameters}", database.url().replace("127.0.0.1", "localhost"))
    };
    let serve = |name: &str| {
        postgres.give(&folder.join(format!("{name}.key"))).unwrap();
        let settings = format!(
            "ssl = on\nssl_cert_file = '../{name}.crt'\nssl_key_file = '../{name}.key'\nssl_ca_file = '../root.crt'"
        );
        std::fs::write(folder.join("data/postgresql.auto.conf"), settings).unwrap();
        postgres.control("restart").unwrap();
    };
    serve("localhost");
    for (parameters, expected) in [
        ("", ""),
        ("sslmode=require&channel_binding=require", ""),
        ("sslmode=require&ssl_max_protocol_version=TLSv1.2", ""),
        ("sslmode=verify-full&sslrootcert=@root.crt&sslcert=@postgres.crt&sslkey=@postgres.key", ""),
        ("sslmode=require&sslcert=@postgres.crt&sslkey=@root.key", "not that of the certificate"),
        ("sslmode=verify-ca&sslrootcert=@other.crt", "the one that signed it"),
        ("sslmode=require&sslrootcert=@other.crt", "the one that signed it"),
        ("sslmode=verify-full&sslrootcert=@root.crt&host=elsewhere.invalid&hostaddr=127.0.0.1", "another host"),
        ("sslmode=require&sslnegotiation=direct", if database.version() >= 17 { "" } else { "TLS handshake failed" }),
    ] {
        check(&url(parameters), &[], expected);
    }
    serve("self");
    check(&url("sslmode=verify-full&sslrootcert=@self.crt&channel_binding=require"), &[], "");
    serve("edwards");
    check(&url("sslmode=require"), &[], "");
    check(&url("sslmode=require&channel_binding=require"), &[], "RSA or ECDSA");

    let files = ["tls.crt", "tls.key"].map(|it| folder.join(it).display().to_string());
    shell(folder, "cp localhost.crt tls.crt; cp localhost.key tls.key");
    let proxy =
        Proxy::with_files(&url(""), &[("policy.yaml", POLICY)], &["--tls-cert", &files[0], "--tls-key", &files[1]]);
    let trusting = |root: &str| {
        let url = format!("postgres://bob:{PASSWORD}@localhost:{}/{}", proxy.port, database.name);
        psql(&format!("{url}?sslmode=verify-full&sslrootcert={}", folder.join(root).display()), &[IDS]).1 == "2\n"
    };
    assert_eq!(["root.crt", "edwards.crt"].map(trusting), [true, false]);
    shell(folder, "cp edwards.crt tls.crt");
    proxy.reload(POLICY);
    assert!(trusting("root.crt") && proxy.log().contains("the old one stays in use"));
    shell(folder, "cp edwards.key tls.key");
    proxy.reload(POLICY);
    assert_eq!(["root.crt", "edwards.crt"].map(trusting), [false, true]);
}

/// A root, an issuer that may sign only for `other.test`, and a certificate for `localhost` that it signed all the same.
const BEYOND_ITS_ISSUER: &str = "
new() { openssl req -new -nodes -newkey rsa:2048 -keyout $1.key -out $1.csr -subj /CN=$1; }
sign() { printf \"$3\" > ext; openssl x509 -req -in $1.csr -days 2 -CA $2.crt -CAkey $2.key -CAcreateserial -extfile ext -out $1.crt; }
openssl req -x509 -nodes -newkey rsa:2048 -days 2 -keyout root.key -out root.crt -subj /CN=root
new issuer; sign issuer root 'basicConstraints=critical,CA:TRUE\\nnameConstraints=critical,permitted;DNS:.other.test'
new localhost; sign localhost issuer 'basicConstraints=CA:FALSE'
cat issuer.crt >> localhost.crt";

#[test]
fn a_certificate_vouches_for_no_name_beyond_its_issuers_or_the_systems_roots() {
    let postgres = Postgres::start_from(binaries_with_tls()).unwrap();
    let (database, folder) = (Database::on(&postgres, SCHEMA), postgres.folder.path());
    shell(folder, BEYOND_ITS_ISSUER);
    postgres.give(&folder.join("localhost.key")).unwrap();
    let settings = "ssl = on\nssl_cert_file = '../localhost.crt'\nssl_key_file = '../localhost.key'";
    std::fs::write(folder.join("data/postgresql.auto.conf"), settings).unwrap();
    postgres.control("restart").unwrap();
    let (url, root) = (database.url().replace("127.0.0.1", "localhost"), folder.join("root.crt").display().to_string());
    check(&format!("{url}?sslmode=verify-ca&sslrootcert={root}"), &[], "");
    check(&format!("{url}?sslmode=verify-full&sslrootcert={root}"), &[], "another host");
    check(&format!("{url}?sslmode=verify-ca"), &[("SSL_CERT_FILE", &root)], "another host");
}
