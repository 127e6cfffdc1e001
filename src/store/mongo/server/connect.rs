//! From a URL or a lent client to a server that is known to be new enough.

use std::time::Duration;

use super::{Reading, Server, uncancellable, url};
use crate::value::Builder;
use crate::{Error, Result};

/// MongoDB 6.0.
const OLDEST_WIRE_VERSION: i32 = 17;
const GOODBYE_TIMEOUT: Duration = Duration::from_secs(2);

impl Server {
    pub async fn connect(url: &str) -> Result<Server> {
        let database = url::database_at(url).await?;
        let mut server = Self::on(database, url::without_secrets(url)).await?;
        server.owns_client = true;
        Ok(server)
    }

    pub async fn on(database: mongodb::Database, name: String) -> Result<Server> {
        let mut server = Server {
            database,
            name: name.into(),
            owns_client: false,
            is_replicated: false,
            is_router: false,
            session: None,
            first_abort: Default::default(),
        };

        let hello = Builder::doc().with("hello", 1);
        let hello = server.ask(hello, Reading::Catalog).await?;
        if let Ok(version) = hello.get_i32("maxWireVersion")
            && version < OLDEST_WIRE_VERSION
        {
            let name = &server.name;
            return Err(Error::store(format!("{name} is older than MongoDB 6.0")));
        }

        server.is_router = hello.get_str("msg").is_ok_and(|role| role == "isdbgrid");
        server.is_replicated = hello.contains_key("setName") || server.is_router;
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
