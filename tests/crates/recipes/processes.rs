//! A child process under a deadline.

use gopark::{context::Context, process};
use std::{error::Error, process::Command};

fn output_of(ctx: &Context, command: &mut Command) -> Result<String, Box<dyn Error>> {
    let output = ctx.run(|| process::output(command))??;
    if !output.status.success() {
        return Err(format!("{command:?} failed: {}", output.status).into());
    }
    Ok(String::from_utf8(output.stdout)?)
}

#[test]
fn a_command_gives_its_output_its_failure_or_the_deadline() {
    gopark_testing::on_procs(1, || {
        let shell = |ctx: &Context, script| output_of(ctx, Command::new("sh").args(["-c", script]));
        assert_eq!(shell(&Context::background(), "echo hello").unwrap(), "hello\n");
        let failure = shell(&Context::background(), "exit 3").unwrap_err();
        assert!(failure.to_string().ends_with("exit status: 3"), "{failure}");

        let (ctx, _) = Context::background().with_timeout(std::time::Duration::from_millis(50));
        let late = shell(&ctx, "exec sleep 3600").unwrap_err();
        assert_eq!(late.downcast_ref(), Some(&gopark::context::Error::DeadlineExceeded));
    });
}
