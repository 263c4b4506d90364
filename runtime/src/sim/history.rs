//! The last steps of a run, for its report.

use crate::task::current::Task;
use crate::task::record::Site;
use std::collections::VecDeque;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

/// Half a screen. The cause of a failure mostly lies within a few steps of each task that it needs.
const LENGTH: usize = 24;

#[derive(Clone)]
pub(super) enum Step {
    /// With what the call is on, if that has a name.
    Calls(Task, &'static str, Option<Arc<str>>, Site),
    Parks(Task, &'static str, Site),
    Ends(Task),
    /// What the network has delivered, lost or reset.
    Network(String),
    /// The clock has moved to this time since the start, and whether tasks could have run instead.
    Time(Duration, bool),
}

#[derive(Clone, Default)]
pub(super) struct History {
    steps: VecDeque<Step>,
    dropped: u64,
}

impl History {
    pub(super) fn push(&mut self, step: Step) {
        if self.steps.len() == LENGTH {
            self.steps.pop_front();
            self.dropped += 1;
        }
        self.steps.push_back(step);
    }

    /// Says what the latest call is on.
    pub(super) fn name_subject(&mut self, name: &Arc<str>) {
        if let Some(Step::Calls(_, _, subject, _)) = self.steps.back_mut() {
            *subject = Some(Arc::clone(name));
        }
    }
}

impl fmt::Display for History {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.dropped {
            0 => f.write_str("The steps that led to it:"),
            dropped => write!(f, "The last steps, after {dropped} others:"),
        }?;
        self.steps.iter().try_for_each(|step| match step {
            Step::Calls(task, call, None, site) => write!(f, "\n  {task}: {call} at {site}"),
            Step::Calls(task, call, Some(subject), site) => {
                write!(f, "\n  {task}: {call} on {subject} at {site}")
            }
            Step::Network(what) => write!(f, "\n  {what}"),
            Step::Parks(task, reason, site) => write!(f, "\n  {task} parks on {reason} at {site}"),
            Step::Ends(task) => write!(f, "\n  {task} ends"),
            Step::Time(time, false) => write!(f, "\n  the clock moves to {time:?}"),
            Step::Time(time, true) => {
                write!(f, "\n  the machine stalls, and the clock moves to {time:?}")
            }
        })
    }
}
