//! tokio-postgres on `Async`.

use gopark::block_on;
use gopark::net::{Async, TcpStream};
use tokio_postgres::{Client, Config, NoTls};

fn connect(address: &str, config: &Config) -> Result<Client, Box<dyn std::error::Error>> {
    let stream = TcpStream::connect(address)?;
    stream.set_nodelay(true)?;
    let (client, connection) = block_on(config.connect_raw(Async::new(stream), NoTls))?;
    // It does the I/O, and ends when the client is dropped.
    gopark::spawn(|| block_on(connection));
    Ok(client)
}

fn shout(client: &Client, text: &str) -> Result<String, tokio_postgres::Error> {
    block_on(client.query_one("SELECT upper($1)", &[&text]))?.try_get(0)
}

mod tests {
    use super::*;
    use crate::{client, direct, get, server_url, start, threads};
    use axum::{Router, extract::Path, routing};
    use gopark::context::{Context, Error};
    use gopark::scope;
    use gopark_testing::{on_each_runtime, on_procs, passes_isolated, until};
    use std::sync::Arc;
    use tokio_postgres::config::Host;

    /// What opens a connection to the server, if there is one.
    fn postgres() -> Option<impl Fn() -> Client + Sync> {
        let config: Config = server_url("GOPARK_TEST_POSTGRES")?.parse().unwrap();
        let [Host::Tcp(host)] = config.get_hosts() else { panic!("the URL must name one host") };
        let address = format!("{host}:{}", config.get_ports()[0]);
        Some(move || connect(&address, &config).unwrap())
    }

    fn execute(client: &Client, statement: &str) {
        block_on(client.batch_execute(statement)).unwrap();
    }

    /// How many queries wait for the advisory lock `key`.
    fn waiting_for(client: &Client, key: u32) -> i64 {
        let query = "SELECT count(*) FROM pg_locks WHERE objid = $1 AND NOT granted";
        block_on(client.query_one(query, &[&key])).unwrap().get(0)
    }

    #[test]
    fn handlers_of_a_web_server_share_a_client() {
        let Some(open) = postgres() else { return };
        on_each_runtime(|| {
            let client = Arc::new(open());
            let handler = |Path(text): Path<String>| async move { shout(&client, &text).unwrap() };
            let address = start(Router::new().route("/{text}", routing::get(handler)));
            let agent = &client::agent(direct().build());
            scope(|s| {
                for number in 0..50 {
                    let url = format!("http://{address}/n{number}");
                    s.spawn(move || assert_eq!(get(agent, &url).unwrap(), format!("N{number}")));
                }
            });
        });
    }

    #[test]
    fn megabytes_go_both_ways_at_once() {
        let Some(open) = postgres() else { return };
        on_procs(2, || {
            let client = open();
            let text = "x".repeat(4 << 20);
            scope(|s| {
                for _ in 0..4 {
                    s.spawn(|| assert!(shout(&client, &text).unwrap() == text.to_uppercase()));
                }
            });
        });
    }

    #[test]
    fn many_queries_wait_on_a_few_threads_and_a_context_ends_their_waits() {
        const QUERIES: usize = 40;
        let Some(open) = postgres() else { return };
        passes_isolated(&[], || {
            on_procs(2, || {
                let key = std::process::id();
                let holder = open();
                execute(&holder, &format!("SELECT pg_advisory_lock({key})"));
                let wait = &format!("SELECT pg_advisory_lock_shared({key})");
                let clients: Vec<Client> = (0..QUERIES).map(|_| open()).collect();
                let (ctx, cancel) = Context::background().with_cancel();
                scope(|s| {
                    for client in &clients {
                        s.spawn(|| {
                            assert_eq!(ctx.run(|| execute(client, wait)), Err(Error::Canceled))
                        });
                    }
                    until(|| waiting_for(&holder, key) == QUERIES as i64);
                    until(|| threads().is_none_or(|threads| threads < 10));
                    cancel.cancel();
                });
                // The queries go on in the server, and the clients are good once they have ended.
                assert_eq!(waiting_for(&holder, key), QUERIES as i64);
                drop(holder);
                for client in &clients {
                    assert_eq!(shout(client, "again").unwrap(), "AGAIN");
                }
            });
        });
    }
}
