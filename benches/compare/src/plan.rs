//! The sections of a comparison, and the cases that each of them needs.

use crate::case::{Case, Job, Runtime};
use crate::workloads::{Size, Workload};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Section {
    Workloads,
    Procs,
    Scaling,
    ColdStart,
    Latency,
    Http,
}

impl Section {
    pub const ALL: [Self; 6] =
        [Self::Workloads, Self::Procs, Self::Scaling, Self::ColdStart, Self::Latency, Self::Http];

    pub fn name(self) -> &'static str {
        match self {
            Self::Workloads => "workloads",
            Self::Procs => "procs",
            Self::Scaling => "scaling",
            Self::ColdStart => "cold",
            Self::Latency => "latency",
            Self::Http => "http",
        }
    }
}

#[derive(Debug)]
pub struct Plan {
    pub sections: Vec<Section>,
    pub workloads: Vec<Workload>,
    pub runtimes: Vec<Runtime>,
    pub procs: usize,
    pub rounds: usize,
}

impl Plan {
    /// Every case of one round, once. Cases that are compared with each other are neighbours.
    pub fn cases(&self) -> Vec<Case> {
        let mut cases = Vec::new();
        for case in self.sections.iter().flat_map(|&section| self.cases_of(section)) {
            if !cases.contains(&case) {
                cases.push(case);
            }
        }
        let jobs = Job::all();
        cases.sort_by_key(|case| jobs.iter().position(|&job| job == case.job));
        cases
    }

    pub fn cases_of(&self, section: Section) -> Vec<Case> {
        match section {
            Section::Workloads => {
                let rows = self.workloads.iter().map(|&w| self.row(Job::Workload(w)));
                rows.flatten().collect()
            }
            Section::Procs => {
                let cases = self.timed().flat_map(|workload| self.procs_row(workload));
                cases.flat_map(|case| [on_one_processor(case), case]).collect()
            }
            Section::Scaling => {
                let pairs = self.tenfold_pairs().into_iter().flatten();
                pairs.chain(self.million()).collect()
            }
            Section::ColdStart => self.row(Job::ColdStart),
            Section::Latency => self.row(Job::Latency),
            Section::Http => self.row(Job::Http),
        }
    }

    /// One job on each chosen runtime.
    pub fn row(&self, job: Job) -> Vec<Case> {
        self.runtimes.iter().map(|&runtime| self.case(runtime, job)).collect()
    }

    pub fn case(&self, runtime: Runtime, job: Job) -> Case {
        Case::new(runtime, job, self.procs)
    }

    /// The chosen workloads whose figure is a time.
    pub fn timed(&self) -> impl Iterator<Item = Workload> {
        self.workloads.iter().copied().filter(|&w| w != Workload::Parked)
    }

    /// The cases that are repeated on one processor. Threads have no processors to count.
    pub fn procs_row(&self, workload: Workload) -> Vec<Case> {
        let mut row = self.row(Job::Workload(workload));
        row.retain(|case| case.runtime != Runtime::Threads && self.procs > 1);
        row
    }

    /// gopark's cases at the reference size and with ten times the tasks, timers or waiters.
    pub fn tenfold_pairs(&self) -> Vec<[Case; 2]> {
        let pair = |workload| {
            let base = self.on_gopark(workload)?;
            let Size { tasks, repeats } = base.size;
            // With fewer sleeps per task, starting the task would outweigh its timers.
            let fewer = if workload == Workload::Sleep { 1 } else { 10 };
            let size = Size::new(tasks * 10, repeats / fewer);
            Some([base, Case { size, ..base }])
        };
        let scaled = [Workload::Spawn, Workload::Yield, Workload::Mutex, Workload::Sleep];
        scaled.into_iter().filter_map(pair).collect()
    }

    /// A million parked tasks on gopark.
    pub fn million(&self) -> Option<Case> {
        let size = Size::new(1_000_000, 1);
        self.on_gopark(Workload::Parked).map(|base| Case { size, ..base })
    }

    fn on_gopark(&self, workload: Workload) -> Option<Case> {
        let chosen = self.runtimes.contains(&Runtime::Gopark) && self.workloads.contains(&workload);
        chosen.then(|| self.case(Runtime::Gopark, Job::Workload(workload)))
    }
}

pub fn on_one_processor(case: Case) -> Case {
    Case { procs: 1, ..case }
}
