//! A `mongod` or `mongos` of one test's own, on loopback, to kill or to lock.

use std::net::TcpListener;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use coconut::bson::{Document, doc};
use coconut::mongodb::Client;

use super::failover::eventually;
use crate::support::TestResult;

#[derive(PartialEq)]
enum Role {
    Data,
    Router,
}

pub struct Server {
    pub host: String,
    role: Role,
    options: Vec<String>,
    folder: tempfile::TempDir,
    process: Option<Child>,
}

impl Server {
    pub async fn start(options: &[&str]) -> TestResult<Server> {
        Self::start_as(Role::Data, options).await
    }

    pub async fn start_router(options: &[&str]) -> TestResult<Server> {
        Self::start_as(Role::Router, options).await
    }

    /// The only member of the replica set `name`, once it takes writes.
    pub async fn start_set(name: &str, options: &[&str]) -> TestResult<Server> {
        let server =
            Self::start(&[&["--replSet", name, "--oplogSize", "256"], options].concat()).await?;
        server.command(doc! { "replSetInitiate": {} }).await?;
        eventually("a primary", async || {
            let hello = server.command(doc! { "hello": 1 }).await.ok()?;
            hello.get_bool("isWritablePrimary").ok()?.then_some(())
        })
        .await?;
        Ok(server)
    }

    async fn start_as(role: Role, options: &[&str]) -> TestResult<Server> {
        // Below the ports that the kernel gives to outgoing connections, so it is still free at a restart.
        let free = |port: u16| {
            TcpListener::bind(("127.0.0.1", port))
                .and_then(|held| held.local_addr())
                .ok()
        };
        let address = (0..100)
            .find_map(|_| free(rand::random_range(12_000..20_000)))
            .ok_or("no free port")?;
        let mut server = Server {
            host: address.to_string(),
            role,
            options: options.iter().map(|option| option.to_string()).collect(),
            folder: tempfile::tempdir()?,
            process: None,
        };
        server.restart().await?;
        Ok(server)
    }

    pub async fn restart(&mut self) -> TestResult {
        let log = self.folder.path().join("log");
        let mongod = std::env::var("COCONUT_MONGOD")
            .map_err(|_| "COCONUT_MONGOD is not set; run scripts/test.sh")?;
        let mut command = match self.role {
            Role::Data => Command::new(mongod),
            Role::Router => Command::new(Path::new(&mongod).with_file_name("mongos")),
        };
        command.args([
            "--bind_ip",
            "127.0.0.1",
            "--port",
            self.host.rsplit(':').next().unwrap(),
            "--nounixsocket",
        ]);
        command.args(["--setParameter", "enableTestCommands=1"]);
        command.args(&self.options);
        if self.role == Role::Data {
            command.args(["--wiredTigerCacheSizeGB", "0.25"]);
            command.arg("--dbpath").arg(self.folder.path());
        }
        let process = self.process.insert(
            command
                .stdin(Stdio::null())
                .stdout(std::fs::File::create(&log)?)
                .spawn()?,
        );
        while !std::fs::read_to_string(&log)?.contains("Waiting for connections") {
            if process.try_wait()?.is_some() {
                return Err(
                    format!("mongod did not start:\n{}", std::fs::read_to_string(&log)?).into(),
                );
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        Ok(())
    }

    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().and_then(|()| process.wait()).unwrap();
        }
    }

    pub async fn command(&self, command: Document) -> coconut::mongodb::error::Result<Document> {
        let client =
            Client::with_uri_str(format!("mongodb://{}/?directConnection=true", self.host)).await?;
        client.database("admin").run_command(command).await
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}
