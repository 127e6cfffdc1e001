//! A server that takes only TLS, and only clients with a certificate.

use std::fs;
use std::path::Path;
use std::process::Command;

use super::{assert_works, open, refusal};
use crate::faults::server::Server;
use crate::support::{Site, StoreKind, TestResult, run};

const NEW_KEY: &str = "-config empty.cnf -newkey rsa:2048 -nodes";

fn openssl(folder: &Path, arguments: &str) -> TestResult {
    let output = Command::new("openssl")
        .args(arguments.split(' '))
        .current_dir(folder)
        .output()?;
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(())
}

/// Makes `NAME.pem`, with a key and a certificate that the authority has signed. `encryption` has the
/// options of `openssl pkcs8`.
fn issue(folder: &Path, name: &str, encryption: &str) -> TestResult {
    let subject = format!("/O={name}/CN={name}");
    for arguments in [
        &format!("req {NEW_KEY} -new -subj {subject} -keyout bare -out request"),
        &format!("pkcs8 -topk8 -in bare -out key {encryption}"),
        "x509 -req -days 2 -in request -CA ca.pem -CAkey ca.key -CAcreateserial -extfile leaf.cnf -out certificate",
    ] {
        openssl(folder, arguments)?;
    }

    let certificate = fs::read(folder.join("certificate"))?;
    let key = fs::read(folder.join("key"))?;
    fs::write(
        folder.join(format!("{name}.pem")),
        [certificate, key].concat(),
    )?;
    Ok(())
}

fn make_certificates(folder: &Path) -> TestResult {
    // So that the machine's own settings add no extension.
    fs::write(
        folder.join("empty.cnf"),
        "[req]\ndistinguished_name = none\n[none]\n",
    )?;
    fs::write(folder.join("leaf.cnf"), "subjectAltName = IP:127.0.0.1\n")?;
    for name in ["ca", "stranger"] {
        openssl(
            folder,
            &format!(
                "req {NEW_KEY} -x509 -days 2 -subj /CN={name} -addext basicConstraints=critical,CA:TRUE -keyout {name}.key -out {name}.pem"
            ),
        )?;
    }
    issue(folder, "server", "-nocrypt")?;
    issue(folder, "plain", "-nocrypt")?;
    // The cipher that `openssl req` takes, and the hash of older versions.
    issue(
        folder,
        "older",
        "-v2 des3 -v2prf hmacWithSHA1 -passout pass:s3cret",
    )?;
    issue(folder, "locked", "-v2 aes256 -passout pass:s3cret&/")
}

#[test]
#[ignore = "needs a MongoDB server and openssl"]
fn a_client_key_may_be_plain_or_encrypted() {
    run(StoreKind::Embedded, async |site: Site| {
        make_certificates(site.folder.path())?;
        let file = |name: &str| format!("{}/{name}.pem", site.folder.path().display());
        let server = Server::start(&[
            "--tlsMode",
            "requireTLS",
            "--tlsCertificateKeyFile",
            &file("server"),
            "--tlsCAFile",
            &file("ca"),
        ])
        .await?;
        let url = |authority: &str, key: &str| {
            let files = format!(
                "tlsCAFile={}&tlsCertificateKeyFile={}",
                file(authority),
                file(key)
            );
            format!("mongodb://{}/app?tls=true&{files}", server.host)
        };

        assert_works(&url("ca", "plain")).await?;
        let older = url("ca", "older");
        assert_works(&format!("{older}&tlsCertificateKeyFilePassword=s3cret")).await?;
        let locked = url("ca", "locked");
        assert_works(&format!(
            "{locked}&tlsCertificateKeyFilePassword=s3cret%26%2F"
        ))
        .await?;

        let without_password = refusal(&locked).await;
        assert!(
            without_password.contains("needs `tlsCertificateKeyFilePassword`"),
            "{without_password}"
        );
        let wrong_password =
            refusal(&format!("{locked}&tlsCertificateKeyFilePassword=s3cret")).await;
        assert!(
            wrong_password.contains("check `tlsCertificateKeyFilePassword`"),
            "{wrong_password}"
        );

        let distrustful = format!("{}&serverSelectionTimeoutMS=3000", url("stranger", "plain"));
        let untrusted = open(&distrustful).await.unwrap_err().to_string();
        assert!(
            untrusted.contains("invalid peer certificate"),
            "{untrusted}"
        );
        Ok(())
    });
}
