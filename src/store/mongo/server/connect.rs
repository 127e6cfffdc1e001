//! From a URL or a lent client to a server that is known to be new enough.

use std::time::Duration;

use mongodb::Client;
use mongodb::error::ErrorKind;
use mongodb::options::ClientOptions;

use super::{Server, uncancellable};
use crate::schema::Concerns;
use crate::value::Builder;
use crate::{Error, Result};

/// MongoDB 6.0.
const OLDEST_WIRE_VERSION: i32 = 17;
/// How long to wait for a server, unless the URL says. An election takes about 12 seconds.
const SELECTION_TIMEOUT: Duration = Duration::from_secs(15);
const GOODBYE_TIMEOUT: Duration = Duration::from_secs(2);

/// `url` without its credentials and options, either of which may hold a password.
fn without_secrets(url: &str) -> String {
    let (scheme, rest) = url.split_once("://").unwrap_or(("", url));
    let (before_options, options) = rest.split_once('?').unwrap_or((rest, ""));
    // Then the `?` may be part of a password, and nothing before it is safe to show.
    if options.contains('@') {
        return format!("{scheme}://…");
    }
    let address = before_options.rsplit('@').next().unwrap_or_default();
    format!("{scheme}://{address}")
}

/// The driver's words about a malformed URL may quote any part of it, so they are not passed on.
fn explain_url(error: &mongodb::error::Error, name: &str) -> Error {
    match &*error.kind {
        ErrorKind::DnsResolve { .. } => {
            Error::store(format!("{name}: the host was not found in the DNS"))
        }
        _ => Error::Usage(
            "the MongoDB URL is malformed; it looks like mongodb://USER:PASSWORD@HOST:PORT/DATABASE, with any `:/?#[]@%` in the password percent-encoded".into(),
        ),
    }
}

impl Server {
    pub async fn connect(url: &str) -> Result<Server> {
        let name = without_secrets(url);
        let mut options = ClientOptions::parse(url)
            .await
            .map_err(|error| explain_url(&error, &name))?;
        options
            .server_selection_timeout
            .get_or_insert(SELECTION_TIMEOUT);
        let Some(database) = options.default_database.clone() else {
            return Err(Error::Usage(format!(
                "{name} names no database; add /NAME after the host"
            )));
        };

        let client = Client::with_options(options)
            .map_err(|error| Error::Usage(format!("{name}: {}", error.kind)))?;
        let mut server = Self::on(client.database(&database), name).await?;
        server.owns_client = true;
        Ok(server)
    }

    pub async fn on(database: mongodb::Database, name: String) -> Result<Server> {
        let mut server = Server {
            database,
            name: name.into(),
            owns_client: false,
            is_replicated: false,
            session: None,
        };

        let hello = Builder::doc().with("hello", 1);
        let hello = server.ask_about(hello, Concerns::default()).await?;
        if let Ok(version) = hello.get_i32("maxWireVersion")
            && version < OLDEST_WIRE_VERSION
        {
            let name = &server.name;
            return Err(Error::store(format!("{name} is older than MongoDB 6.0")));
        }

        let is_router = hello.get_str("msg").is_ok_and(|role| role == "isdbgrid");
        server.is_replicated = hello.contains_key("setName") || is_router;
        Ok(server)
    }

    /// A client that is only dropped says goodbye in a task, which panics if the runtime ends under it.
    pub async fn disconnect(&self) {
        if self.owns_client {
            let client = self.database.client().clone();
            let goodbye = client.shutdown().immediate(true).into_future();
            let _ = tokio::time::timeout(GOODBYE_TIMEOUT, uncancellable(goodbye)).await;
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_name_holds_no_password() {
        let names = [
            "mongodb://ann:s3cret@db:1/app?tlsCertificateKeyFilePassword=s3cret",
            "mongodb://ann:s3c?ret@db/app",
        ];
        assert_eq!(
            names.map(super::without_secrets),
            ["mongodb://db:1/app", "mongodb://…"]
        );
    }
}
