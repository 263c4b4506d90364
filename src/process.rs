//! Child processes that take no thread, and that a timeout ends.
//!
//! Describe the program with std's [`Command`](std::process::Command), and start it here.
//!
//! | to | use | in Go's `exec` |
//! |---|---|---|
//! | run it, and learn how it ended | [`status`] | `Cmd.Run` |
//! | collect what it prints too | [`output`] | `Cmd.Output` |
//! | talk to it while it runs | [`spawn`], which gives a [`Child`] | `Cmd.Start` |
//! | stop it when a context ends | any of them in [`Context::run`](crate::context::Context::run) | `CommandContext` |
//!
//! ```
//! use gopark::context::{Context, Error};
//! use gopark::process;
//! use std::process::Command;
//! use std::time::Duration;
//!
//! let (ctx, _) = Context::background().with_timeout(Duration::from_millis(50));
//! let result = ctx.run(|| process::output(Command::new("sleep").arg("3600")));
//! assert_eq!(result.err(), Some(Error::DeadlineExceeded)); // And the child is gone.
//! ```
//!
//! # Pipelines
//!
//! Give one child's pipe to the next command as it is. With `into_inner` it would stay non-blocking,
//! which few programs can cope with.
//!
//! ```
//! use gopark::process;
//! use std::process::{Command, Stdio};
//!
//! let mut echo = process::spawn(Command::new("echo").arg("hello").stdout(Stdio::piped()))?;
//! let pipe = echo.stdout.take().unwrap();
//! let output = process::output(Command::new("tr").args(["a-z", "A-Z"]).stdin(pipe))?;
//! assert_eq!(output.stdout, b"HELLO\n");
//! # std::io::Result::Ok(())
//! ```
//!
//! # Grandchildren
//!
//! Only the child is killed. The processes that it has started, such as the commands of `sh -c`, run on,
//! and the system reaps them. If one holds the child's pipes, [`output`] waits until it closes them, as
//! std's does. An abort or a timeout still ends that wait at once, and the grandchild's next write gets
//! `SIGPIPE`. To end it too, have the shell `exec` its command, or start the child in a
//! [process group](std::os::unix::process::CommandExt::process_group) of its own and signal that.
//!
//! # How it waits
//!
//! Linux has a descriptor for a process, a *pidfd*. Where there is none, a wait adds a handler for
//! `SIGCHLD`, beside those of other crates that use `signal-hook-registry`. Then some thread must leave
//! that signal unblocked. Either way, no child that other code has started is ever reaped.

pub use gopark_process::{Child, output, spawn, status};
