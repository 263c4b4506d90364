//! How a dump reads.

use super::dump::{Dump, TaskInfo, TaskState};
use super::locks::Graph;
use crate::debug::probes::holders::Holder;
use crate::task::current::TaskId;
use std::collections::HashMap;
use std::fmt::{self, Formatter};
use std::time::Duration;

/// How many tasks of a group, steps of a cycle, or cycles are named: few enough to fit a line or a
/// screen, and enough to show a pattern.
const SAMPLES: usize = 4;

impl fmt::Display for Dump {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (tasks, graph) = (self.tasks(), Graph::of(self.tasks()));
        let mut groups: HashMap<_, Vec<&TaskInfo>> = HashMap::new();
        for task in tasks {
            let holds_itself = |(id, site)| (id == Some(task.id()), site);
            let holders: Vec<_> = task.lock_holders().map(holds_itself).collect();
            // One text serves all tasks with the same frames, so its address stands for it.
            let frames = task.backtrace().map(str::as_ptr);
            let likeness =
                (task.spawned_at, task.state, task.wait, task.shares_lane(), holders, frames);
            groups.entry(likeness).or_default().push(task);
        }
        let mut groups: Vec<_> = groups.into_values().collect();
        groups.sort_unstable_by_key(|group| group[0].id());

        write!(f, "{} live task{}", tasks.len(), if tasks.len() == 1 { "" } else { "s" })?;
        // A task that locks twice is told so in its own entry.
        let cycles: Vec<_> = self.lock_cycles().iter().filter(|cycle| cycle.len() > 1).collect();
        some_of(
            f,
            &cycles,
            "\n\n",
            |f, cycle| self.write_cycle(f, cycle, &graph),
            "\n\nand {} more lock cycles",
        )?;
        groups.iter().try_for_each(|group| self.write_group(f, group, &graph))
    }
}

/// Writes the first few `items`, or with `{:#}` all, each after a `separator`. Then, if there are more,
/// `rest` with their number.
fn some_of<T>(
    f: &mut Formatter<'_>,
    items: &[T],
    separator: &str,
    write: impl Fn(&mut Formatter<'_>, &T) -> fmt::Result,
    rest: &str,
) -> fmt::Result {
    let named = if f.alternate() { items.len() } else { items.len().min(SAMPLES) };
    items[..named]
        .iter()
        .try_for_each(|item| f.write_str(separator).and_then(|()| write(f, item)))?;
    match items.len() - named {
        0 => Ok(()),
        more => f.write_str(&rest.replace("{}", &more.to_string())),
    }
}

impl Dump {
    fn write_cycle(
        &self,
        f: &mut Formatter<'_>,
        cycle: &[TaskId],
        graph: &Graph<'_>,
    ) -> fmt::Result {
        f.write_str("a lock cycle, in which each task waits for the next:")?;
        let tasks: Vec<_> = cycle.iter().filter_map(|&id| self.find(id)).collect();
        let steps: Vec<_> = tasks.iter().zip(tasks.iter().cycle().skip(1)).collect();
        let write_step = |f: &mut Formatter<'_>, (task, next): &(&&TaskInfo, &&TaskInfo)| {
            let (reason, site) = task.wait.ok_or(fmt::Error)?;
            write!(f, "{} waits at {site} for a {reason} ", task.task)?;
            let held = task.lock_holders().find(|&(id, _)| id == Some(next.id()));
            match held.filter(|_| graph.writer_ahead_of(task).is_none()) {
                Some((_, site)) => write!(f, "that {} took at {site}", next.task),
                None => write!(f, "behind the waiting writer {}", next.task),
            }
        };
        some_of(f, &steps, "\n  ", write_step, "\n  and {} more")
    }

    fn write_group(
        &self,
        f: &mut Formatter<'_>,
        group: &[&TaskInfo],
        graph: &Graph<'_>,
    ) -> fmt::Result {
        let first = group[0];
        f.write_str("\n\n")?;
        if group.len() > 1 {
            write!(f, "{} tasks: ", group.len())?;
        }
        let name = |f: &mut Formatter<'_>, task: &&TaskInfo| {
            write!(f, "{}{}", if task.id() == first.id() { "" } else { ", " }, task.task)
        };
        some_of(f, group, "", name, " and {} more")?;
        match (first.state, first.wait) {
            (TaskState::Parked, Some((reason, site))) => {
                write!(f, "\n  parked on {reason} at {site}")
            }
            (TaskState::Blocking, Some((_, site))) => write!(f, "\n  blocking at {site}"),
            (TaskState::Running | TaskState::Blocking, _) => f.write_str("\n  running"),
            _ => f.write_str("\n  runnable"),
        }?;
        let waits = || group.iter().filter_map(|task| task.waited());
        if let (Some(least), Some(most)) =
            (waits().min(), waits().max().filter(|most| !most.is_zero()))
        {
            match (rounded(least), rounded(most)) {
                (least, most) if least == most => write!(f, ", for {most}"),
                (least, most) => write!(f, ", for {least} to {most}"),
            }?;
        }
        let same_lock = group.iter().all(|task| task.lock == first.lock);
        let prefix = if same_lock { String::new() } else { format!("as for {}: ", first.task) };
        for holder in first.lock.iter().flat_map(|lock| &lock.holders) {
            write!(f, "\n  {prefix}")?;
            self.write_holder(f, first, holder)?;
        }
        if let Some(writer) = graph.writer_ahead_of(first) {
            write!(
                f,
                "\n  {prefix}it reads behind a waiting writer, {}",
                self.tasks()[writer].task
            )?;
        }
        write!(f, "\n  spawned at {}", first.spawned_at)?;
        if first.shares_lane() {
            f.write_str("; shares its lane")?;
        }
        first
            .backtrace()
            .iter()
            .flat_map(|text| text.lines())
            .try_for_each(|frame| write!(f, "\n    {frame}"))
    }

    fn write_holder(
        &self,
        f: &mut Formatter<'_>,
        waiter: &TaskInfo,
        holder: &Holder,
    ) -> fmt::Result {
        let (site, how) = (holder.site, if holder.shared { " for reading" } else { "" });
        let Some(id) = holder.task.map(TaskId) else {
            return write!(f, "held{how} by a plain thread, which took it at {site}");
        };
        match self.find(id) {
            _ if id == waiter.id() => {
                write!(f, "it locks twice: it already holds this lock{how} itself, since {site}")
            }
            Some(task) => write!(f, "held{how} by {}, which took it at {site}", task.task),
            None => write!(
                f,
                "held{how} by task {id}, which took it at {site} and has ended, or is of another runtime"
            ),
        }
    }
}

/// To about two digits.
fn rounded(time: Duration) -> String {
    match time.as_secs() {
        0 => format!("{} ms", time.as_millis()),
        1..10 => format!("{:.1} s", time.as_secs_f64()),
        seconds @ 10..120 => format!("{seconds} s"),
        seconds @ 120..7200 => format!("{} min", seconds / 60),
        seconds => format!("{} h", seconds / 3600),
    }
}
