use std::io::{BufRead, BufReader, Write};
use std::process::Command;
use std::sync::{Arc, Mutex};

use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde_json::{Value, json};

use super::{IDS, POLICY, SCHEMA};
use crate::support::{Database, PASSWORD, Proxy, TOKEN_SECRET, eventually, finished, psql, read, rowgate};

struct Key(Algorithm, &'static str, EncodingKey);

impl Key {
    fn shared(secret: &str) -> Self {
        Self(Algorithm::HS256, "shared", EncodingKey::from_secret(secret.as_bytes()).unwrap())
    }

    fn generate(algorithm: Algorithm, id: &'static str) -> Self {
        let curve = |name| {
            format!("openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:{name} | openssl pkcs8 -topk8 -nocrypt")
        };
        let (script, read): (String, fn(&[u8]) -> EncodingKey) = match algorithm {
            Algorithm::ES256 => (curve("P-256"), EncodingKey::from_ec_der),
            Algorithm::ES384 => (curve("P-384"), EncodingKey::from_ec_der),
            Algorithm::EdDSA => ("openssl genpkey -algorithm ED25519".to_owned(), EncodingKey::from_ed_der),
            _ => ("openssl genpkey -algorithm RSA | openssl rsa -traditional".to_owned(), EncodingKey::from_rsa_der),
        };
        let der = Command::new("sh").args(["-c", &format!("{script} -outform DER")]).output().unwrap().stdout;
        Self(algorithm, id, read(&der))
    }

    fn published(&self) -> String {
        let mut key = Jwk::from_encoding_key(&self.2, self.0).unwrap();
        key.common.key_id = Some(self.1.to_owned());
        json!({ "keys": [key] }).to_string()
    }

    fn sign(&self, changes: Value) -> String {
        let mut claims = json!({ "iss": "issuer", "aud": "rowgate", "sub": "alice", "exp": jsonwebtoken::get_current_timestamp() + 600 });
        claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        self.sign_whole(&claims, Header::new(self.0))
    }

    fn sign_whole(&self, claims: &Value, mut header: Header) -> String {
        header.kid = Some(self.1.to_owned());
        jsonwebtoken::encode(&header, claims, &self.2).unwrap()
    }
}

fn policy(keys: &str) -> String {
    format!(
        "{POLICY}groups: {{ tenants: {{ roles: [tenant] }}, admins: {{ roles: [dba] }} }}\ntokens: {{ issuer: issuer, audience: rowgate, {keys}, attributes: {{ tenant: tid }} }}"
    )
}

/// The policy's key for a URL, and the text that is served there.
fn issuer() -> (String, Arc<Mutex<String>>) {
    let (issuer, served) = (std::net::TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(Mutex::new(String::new())));
    let (url, body) = (format!("jwks_url: 'http://{}/keys'", issuer.local_addr().unwrap()), Arc::clone(&served));
    std::thread::spawn(move || {
        for mut request in issuer.incoming().flatten() {
            BufReader::new(&request).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).count();
            write!(request, "HTTP/1.0 200 OK\r\n\r\n{}", body.lock().unwrap()).unwrap();
        }
    });
    (url, served)
}

fn with_token(token: &str) -> String {
    format!("SET LOCAL rowgate.token = '{token}'; {IDS}")
}

#[test]
fn a_token_names_the_end_user_until_it_expires() {
    let database = Database::new(SCHEMA);
    let proxy = Proxy::start(&database, &policy("secret_env: TOKEN_SECRET"), &["--log", "debug"]);
    let (mut app, key) = (proxy.connect("app"), Key::shared(TOKEN_SECRET));
    for (claims, expected) in [
        (json!({}), "1;3"),
        (json!({ "sub": "guest", "groups": ["tenants", "unknown"], "tid": 1 }), "1;2"),
        (json!({ "sub": "guest" }), "42501"),
        (json!({ "sub": "admin" }), "42501"),
        (json!({ "groups": ["admins"] }), "42501"),
        (json!({ "_claim_names": { "groups": "src1" } }), "28000"),
        (json!({ "_claim_names": { "tid": "src1" } }), "28000"),
        (json!({ "hasgroups": true }), "28000"),
        (json!({ "_claim_names": { "address": "src1" } }), "1;3"),
        (json!({ "groups": [{ "name": "tenants" }] }), "28000"),
        (json!({ "tid": [1] }), "28000"),
        (json!({ "aud": "other", "azp": "rowgate" }), "28000"),
        (json!({ "aud": null, "client_id": "rowgate" }), "28000"),
        (json!({ "iss": "other" }), "28000"),
        (json!({ "aud": "other" }), "28000"),
        (json!({ "exp": 1 }), "28000"),
        (json!({ "exp": null }), "28000"),
        (json!({ "nbf": 99_999_999_999_u64 }), "28000"),
    ] {
        assert_eq!(app.ask(&with_token(&key.sign(claims.clone()))), expected, "{claims}");
    }
    let valid = key.sign(json!({ "tid": 1 }));
    for forged in [
        Key::shared(&TOKEN_SECRET.to_uppercase()).sign(json!({})),
        format!("eyJhbGciOiJub25lIn0.{}.", valid.split('.').nth(1).unwrap()),
    ] {
        assert_eq!(app.ask(&with_token(&forged)), "28000");
    }
    assert_eq!(app.ask(&format!("{}; SET rowgate.tenant = 2", with_token(&valid))), "42501");
    assert_eq!(app.ask(&format!("SET rowgate.act_as = bob; {}", with_token(&valid))), "22023");
    app.run(&format!(
        "SET rowgate.token = '{}'",
        key.sign(json!({ "exp": jsonwebtoken::get_current_timestamp() + 5 }))
    ));
    eventually("the token expired", || app.ask(IDS) == "28000");
    assert_eq!(app.run(&with_token(&valid)), "1;3");
    assert!(!proxy.log().contains("eyJ"));
}

#[test]
fn keys_rotate_in_a_file_and_at_a_url() {
    let (database, old, new) =
        (Database::new(SCHEMA), Key::generate(Algorithm::RS256, "old"), Key::generate(Algorithm::ES256, "new"));
    let (url, served) = issuer();
    for source in ["jwks_file: keys.json", &url] {
        *served.lock().unwrap() = old.published();
        let proxy = Proxy::with_files(
            &database.url(),
            &[("policy.yaml", &policy(source)), ("keys.json", &old.published())],
            &[],
        );
        let mut app = proxy.connect("app");
        let mut attempts = || [&new, &old].map(|key| app.ask(&with_token(&key.sign(json!({})))));
        assert_eq!(attempts(), ["28000", "1;3"]);
        proxy.write("keys.json", &new.published());
        *served.lock().unwrap() = new.published();
        assert_eq!(attempts(), ["1;3", "28000"]);
    }
}

#[test]
fn a_key_checks_only_what_it_is_published_for() {
    let database = Database::new(SCHEMA);
    let (curve, rsa) = (Key::generate(Algorithm::ES256, "only"), Key::generate(Algorithm::RS256, "only"));
    let pss = Key(Algorithm::PS256, "only", rsa.2.clone());
    for (keys, signer, expected, is_usable) in [
        (curve.published(), &curve, "1;3", true),
        (curve.published().replace("P-256", "P-384"), &curve, "28000", false),
        (rsa.published(), &pss, "28000", true),
        (rsa.published().replace("\"alg\":\"RS256\",", ""), &pss, "1;3", true),
        (rsa.published().replace("RS256", "RSA-OAEP"), &rsa, "28000", false),
        (rsa.published().replace("\"alg\"", "\"key_ops\":[\"encrypt\"],\"alg\""), &rsa, "28000", false),
    ] {
        let files = [("policy.yaml", &*policy("jwks_file: keys.json")), ("keys.json", &keys)];
        let proxy = Proxy::with_files(&database.url(), &files, &[]);
        assert_eq!(proxy.connect("app").ask(&with_token(&signer.sign(json!({})))), expected, "{keys}");
        let checked = finished(rowgate(&["check", "--policy", "."]).current_dir(&proxy.folder)).1;
        assert_eq!([proxy.log(), checked].map(|it| it.contains("every token is refused")), [!is_usable; 2], "{keys}");
    }
    let proxy = Proxy::start(&database, &policy("secret_env: PW"), &[]);
    assert!(proxy.log().contains("shorter than 32 bytes"));
    let mut header = Header::new(Algorithm::HS256);
    header.crit = Some(vec!["b64".to_owned()]);
    let claims = json!({ "iss": "issuer", "aud": "rowgate", "sub": "alice", "exp": u32::MAX });
    let tokens = [Header::new(Algorithm::HS256), header].map(|it| Key::shared(PASSWORD).sign_whole(&claims, it));
    assert_eq!(tokens.map(|it| proxy.connect("app").ask(&with_token(&it))), ["1;3", "28000"]);
}

#[test]
fn tokens_in_the_shapes_of_real_issuers_are_accepted() {
    let database = Database::new(SCHEMA);
    let cases: Vec<Value> = serde_yaml::from_str(&read("tests/cases/tokens.yaml")).unwrap();
    for mut case in cases {
        let key = Key::generate(case["header"]["alg"].as_str().unwrap().parse().unwrap(), "current");
        (case["tokens"]["jwks_file"], case["claims"]["exp"]) = (json!("keys.json"), json!(u32::MAX));
        case["tokens"]["issuer"] = case["claims"]["iss"].clone();
        let policy =
            format!("{POLICY}groups: {{ {}: {{ roles: [tenant] }} }}\ntokens: {}", case["group"], case["tokens"]);
        let proxy =
            Proxy::with_files(&database.url(), &[("policy.yaml", &policy), ("keys.json", &key.published())], &[]);
        let token = key.sign_whole(&case["claims"], serde_json::from_value(case["header"].clone()).unwrap());
        let answer = proxy.connect("app").simple(&with_token(&token));
        assert_eq!(answer.brief(), case["gives"], "{}: {}", case["name"], answer.error);
    }
}

#[test]
fn a_token_is_a_password_over_tls_only() {
    let (database, folder) = (Database::new(SCHEMA), tempfile::tempdir().unwrap());
    let [_, certificate, key] = super::tls::certificate(folder.path(), "proxy");
    let proxy =
        Proxy::start(&database, &policy("secret_env: TOKEN_SECRET"), &["--tls-cert", &certificate, "--tls-key", &key]);
    let token = Key::shared(TOKEN_SECRET).sign(json!({ "sub": "fixed" }));
    let attempt = |password: &str, mode| {
        psql(&format!("postgres://fixed:{password}@127.0.0.1:{}/{}?sslmode={mode}", proxy.port, database.name), &[IDS])
    };
    assert_eq!(attempt(&token, "require"), (0, "3\n".to_owned()));
    for (_, output) in [attempt(&token, "disable"), attempt("wrong", "require")] {
        assert!(output.contains("password authentication failed"), "{output}");
    }
}

#[test]
fn a_reload_while_the_issuer_is_down_stays_pending_and_the_instance_ready() {
    let (database, key) = (Database::new(SCHEMA), Key::generate(Algorithm::ES256, "only"));
    let (url, served) = issuer();
    *served.lock().unwrap() = key.published();
    let proxy = Proxy::start(&database, &policy(&url), &["--http", "127.0.0.1:0"]);
    served.lock().unwrap().clear();
    proxy.reload(&policy(&url).replace("  bob:", "  robert:"));
    let (status, body) = proxy.get("/readyz");
    assert!(status == 200 && body.contains("\"reload_pending\":true"), "{body}");
    assert!(proxy.get("/metrics").1.contains("rowgate_reload_pending 1") && proxy.try_connect("bob", &[]).is_ok());
    *served.lock().unwrap() = key.published();
    eventually("the user was gone", || proxy.try_connect("robert", &[]).is_ok());
    eventually("nothing was pending", || proxy.get("/readyz").1.contains("\"reload_pending\":false"));
}
