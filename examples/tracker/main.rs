//! An issue tracker over HTTP: `cargo run --example tracker [FILE or MongoDB URL] [ADDRESS]`.
//!
//! ```sh
//! curl -i localhost:3000/tickets --json '{"title": "It leaks"}'
//! curl -i localhost:3000/tickets/ID -X PATCH -H 'If-Match: "1"' -H 'From: ann' --json '{"state": "closed"}'
//! curl localhost:3000/tickets/ID/history/state
//! ```

mod app;

use coconut::{Database, Revision};
use tokio::net::TcpListener;
use tokio::sync::mpsc;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut arguments = std::env::args().skip(1);
    let location = arguments.next().unwrap_or_else(|| ":memory:".into());
    let address = arguments.next().unwrap_or_else(|| "127.0.0.1:3000".into());
    let db = Database::open(&location, app::schemas()?).await?;

    // This stands in for sending mail.
    let (outbox, mut notifications) = mpsc::channel::<Revision>(100);
    let mailer = tokio::spawn(async move {
        while let Some(revision) = notifications.recv().await {
            println!("{}", serde_json::json!(revision));
        }
    });

    let listener = TcpListener::bind(address).await?;
    eprintln!("listening on http://{}", listener.local_addr()?);
    axum::serve(listener, app::router(&db, outbox)?)
        .with_graceful_shutdown(async { drop(tokio::signal::ctrl_c().await) })
        .await?;

    // It waits for the hooks of writes whose clients have gone.
    db.close().await?;
    Ok(mailer.await?)
}
