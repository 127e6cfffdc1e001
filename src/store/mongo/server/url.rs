//! From a connection URL to a client, or to an error that names the option at fault.
//!
//! The driver's words about a URL may quote any part of it, passwords too, so they are not passed on.

use std::fs::File;
use std::time::Duration;

use mongodb::error::ErrorKind;
use mongodb::options::{ClientOptions, ConnectionString, HostInfo, Tls, TlsOptions};
use mongodb::{Client, Database};

use crate::{Error, Result};

/// How long to wait for a server, unless the URL says. An election takes about 12 seconds.
const SELECTION_TIMEOUT: Duration = Duration::from_secs(15);

/// Options of other drivers that ours lacks.
const LACKING: [&str; 11] = [
    "socketTimeoutMS",
    "timeoutMS",
    "serverSelectionTryOnce",
    "waitQueueMultiple",
    "tlsAllowInvalidHostnames",
    "tlsDisableOCSPEndpointCheck",
    "tlsDisableCertificateRevocationCheck",
    "proxyHost",
    "proxyPort",
    "proxyUsername",
    "proxyPassword",
];

/// Options that the driver refuses, though they ask only for what it does anyway.
const NEEDLESS: [&str; 4] = [
    "uuidRepresentation=standard",
    "uuidRepresentation=unspecified",
    "socketTimeoutMS=0",
    "timeoutMS=0",
];

/// `url` without its credentials and options, either of which may hold a password.
pub fn without_secrets(url: &str) -> String {
    let (scheme, rest) = url.split_once("://").unwrap_or(("", url));
    let (before_options, options) = rest.split_once('?').unwrap_or((rest, ""));
    // Then the `?` may be part of a password, and nothing before it is safe to show.
    if options.contains('@') {
        return format!("{scheme}://…");
    }
    let address = before_options.rsplit('@').next().unwrap_or_default();
    format!("{scheme}://{address}")
}

/// The database that `url` names, on a client of its own.
pub async fn database_at(url: &str) -> Result<Database> {
    let name = without_secrets(url);
    let url = Url::split(url);
    let mut options = match ClientOptions::parse(url.with(&url.options)).await {
        Ok(options) => options,
        Err(error) if matches!(*error.kind, ErrorKind::DnsResolve { .. }) => {
            let message = format!("{name}: the host was not found in the DNS");
            return Err(Error::store(message));
        }
        Err(_) => return Err(Error::Usage(url.fault().await)),
    };
    options
        .server_selection_timeout
        .get_or_insert(SELECTION_TIMEOUT);
    let Some(database) = options.default_database.clone() else {
        return Err(Error::Usage(format!(
            "{name} names no database; add /NAME after the host"
        )));
    };

    let tls = match &options.tls {
        Some(Tls::Enabled(tls)) => tls.clone(),
        _ => TlsOptions::default(),
    };
    match Client::with_options(options) {
        Ok(client) => Ok(client.database(&database)),
        Err(error) => {
            let fault = tls_fault(&tls, &error.kind).unwrap_or_else(|| error.kind.to_string());
            Err(Error::Usage(format!("{name}: {fault}")))
        }
    }
}

/// The driver does not say which option led it to a file that it could not use.
fn tls_fault(tls: &TlsOptions, error: &ErrorKind) -> Option<String> {
    for (option, path) in [
        ("tlsCAFile", &tls.ca_file_path),
        ("tlsCertificateKeyFile", &tls.cert_key_file_path),
    ] {
        if let Some(path) = path
            && let Err(error) = File::open(path)
        {
            let path = path.display();
            return Some(format!("cannot read the `{option}` {path}: {error}"));
        }
    }

    let ErrorKind::InvalidTlsConfig { message, .. } = error else {
        return None;
    };
    let path = tls.cert_key_file_path.as_ref()?.display();
    let advice = if tls.tls_certificate_key_file_password.is_some() {
        "check `tlsCertificateKeyFilePassword`, and that the key is in PKCS #8 form, which `openssl pkcs8 -topk8 -v2 aes256` converts it to"
    } else {
        "it must hold a certificate and its key, and an encrypted key needs `tlsCertificateKeyFilePassword`"
    };
    Some(format!(
        "cannot use the `tlsCertificateKeyFile` {path} ({message}); {advice}"
    ))
}

struct Url<'a> {
    /// All that comes before the options.
    address: &'a str,
    /// Each is `NAME=VALUE`, if it is well formed.
    options: Vec<&'a str>,
}

impl<'a> Url<'a> {
    fn split(url: &'a str) -> Url<'a> {
        let (address, options) = url.split_once('?').unwrap_or((url, ""));
        let mut options: Vec<&str> = options.split('&').collect();
        options.retain(|option| !option.is_empty() && !is_among(option, &NEEDLESS));
        Url { address, options }
    }

    fn with(&self, options: &[&str]) -> String {
        if options.is_empty() {
            return self.address.to_owned();
        }
        format!("{}?{}", self.address, options.join("&"))
    }

    /// The driver checks some options as it parses them, and others once it knows the hosts.
    async fn is_taken_with(&self, options: &[&str]) -> bool {
        let Ok(mut parsed) = ConnectionString::parse(self.with(options)) else {
            return false;
        };
        // So that no trial asks the DNS.
        if let HostInfo::DnsRecord(_) = parsed.host_info {
            parsed.host_info = HostInfo::default();
        }
        ClientOptions::parse(parsed).await.is_ok()
    }

    /// The places of the options that the driver does not take.
    async fn refused_options(&self) -> Vec<usize> {
        let mut taken = Vec::new();
        let mut refused: Vec<usize> = (0..self.options.len()).collect();
        // One option can need another that comes after it, so this goes round until no more are taken.
        loop {
            let before = taken.len();
            for place in std::mem::take(&mut refused) {
                taken.push(self.options[place]);
                if !self.is_taken_with(&taken).await {
                    taken.pop();
                    refused.push(place);
                }
            }
            if taken.len() == before {
                return refused;
            }
        }
    }

    /// What is wrong with a URL that the driver has refused.
    async fn fault(&self) -> String {
        // Then the `?` may be part of a password, and what looks like options is the rest of it.
        let may_be_password =
            !self.address.contains('@') && self.options.iter().any(|option| option.contains('@'));
        let mut faults = Vec::new();
        if !may_be_password && self.is_taken_with(&[]).await {
            for place in self.refused_options().await {
                faults.push(self.fault_at(place));
            }
        }

        if faults.is_empty() {
            return "the MongoDB URL is malformed; it looks like mongodb://USER:PASSWORD@HOST:PORT/DATABASE, with any `:/?#[]@%` in the password percent-encoded".to_owned();
        }
        format!("in the MongoDB URL, {}", faults.join("; "))
    }

    /// Shows no value, since that may be a secret.
    fn fault_at(&self, place: usize) -> String {
        let name = name_of(self.options[place]);
        if is_among(name, &LACKING) {
            return format!(
                "the option `{name}` is one that MongoDB's Rust driver lacks, so remove it"
            );
        }

        let previous = self.options[..place].last().copied().map(name_of);
        match previous {
            // It may be the rest of a password that has a `&` in it.
            Some(previous) if previous.to_ascii_lowercase().ends_with("password") => format!(
                "the option after `{previous}` is not valid, or that password has a `&` that must be written `%26`"
            ),
            _ if !self.options[place].contains('=') => {
                format!("option {} is not of the form NAME=VALUE", place + 1)
            }
            _ => format!(
                "the option `{name}` is unknown, has a bad value, or does not go with the others"
            ),
        }
    }
}

fn name_of(option: &str) -> &str {
    option.split_once('=').map_or(option, |(name, _)| name)
}

fn is_among(text: &str, list: &[&str]) -> bool {
    list.iter().any(|item| item.eq_ignore_ascii_case(text))
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn refused(options: &str) -> Vec<String> {
        let url = format!("mongodb://ann:s3cret@db/app?{options}");
        let url = Url::split(&url);
        let places = url.refused_options().await.into_iter();
        places.map(|place| url.options[place].to_owned()).collect()
    }

    #[test]
    fn a_name_holds_no_password() {
        let names = [
            "mongodb://ann:s3cret@db:1/app?tlsCertificateKeyFilePassword=s3cret",
            "mongodb://ann:s3c?ret@db/app",
        ];
        assert_eq!(
            names.map(without_secrets),
            ["mongodb://db:1/app", "mongodb://…"]
        );
    }

    #[tokio::test]
    async fn only_the_options_at_fault_are_picked_out() {
        assert_eq!(
            refused("socketTimeoutMS=5&w=2&timeoutMS=5&journal=maybe").await,
            ["socketTimeoutMS=5", "timeoutMS=5", "journal=maybe"]
        );
        assert_eq!(refused("w=1&w=2").await, ["w=2"]);
        assert_eq!(
            refused("readPreferenceTags=dc:a&readPreference=nearest&x=1").await,
            ["x=1"]
        );
    }

    #[tokio::test]
    async fn no_part_of_a_password_is_taken_for_an_option() {
        for url in [
            "mongodb://ann:123?s3cret=1@db/app",
            "mongodb://db/app?tlsCertificateKeyFilePassword=a&s3cret",
            "mongodb://db/app?tlsCertificateKeyFilePassword=a&s3cret=b",
            "mongodb://db/app?tls=false&tlsCertificateKeyFilePassword=s3cret",
        ] {
            let fault = Url::split(url).fault().await;
            assert!(!fault.contains("s3cret"), "{fault}");
        }
    }
}
