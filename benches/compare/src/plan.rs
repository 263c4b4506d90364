//! The sections of a comparison, and the cases that each of them needs.

use crate::case::{Case, Job, Runtime};
use crate::patterns::Pattern;
use crate::workloads::{Size, Workload};

/// The rounds of the sections that only vary a workload's settings. With five, they would add a
/// minute to a full run.
pub const FEWER_ROUNDS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Section {
    Workloads,
    Patterns,
    Apps,
    Memory,
    Procs,
    Scaling,
    Lanes,
    ColdStart,
    Latency,
    Http,
}

impl Section {
    pub const ALL: [Self; 10] = [
        Self::Workloads,
        Self::Patterns,
        Self::Apps,
        Self::Memory,
        Self::Procs,
        Self::Scaling,
        Self::Lanes,
        Self::ColdStart,
        Self::Latency,
        Self::Http,
    ];

    /// The sections that have a row for each of several jobs, and a column for each runtime.
    pub const TABLES: [Self; 4] = [Self::Workloads, Self::Patterns, Self::Apps, Self::Memory];

    pub fn name(self) -> &'static str {
        match self {
            Self::Workloads => "workloads",
            Self::Patterns => "patterns",
            Self::Apps => "apps",
            Self::Memory => "memory",
            Self::Lanes => "lanes",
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
    /// The chosen ones of [`Job::rows`].
    pub jobs: Vec<Job>,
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
            Section::Workloads | Section::Patterns | Section::Apps | Section::Memory => {
                self.jobs_of(section).into_iter().flat_map(|job| self.row(job)).collect()
            }
            Section::Procs => {
                let cases = self.timed().flat_map(|workload| self.procs_row(workload));
                cases.flat_map(|case| [on_one_processor(case), case]).collect()
            }
            Section::Scaling => {
                let pairs = self.tenfold_pairs().into_iter().flatten();
                pairs.chain(self.million()).collect()
            }
            Section::Lanes => self.lane_pairs().concat(),
            Section::ColdStart => self.cold_rows().concat(),
            Section::Latency => self.row(Job::Latency),
            Section::Http => self.row(Job::Http),
        }
    }

    /// The chosen rows of one of [`Section::TABLES`].
    pub fn jobs_of(&self, section: Section) -> Vec<Job> {
        let belongs = |job: &Job| match (section, *job) {
            (Section::Workloads, Job::Workload(_)) | (Section::Apps, Job::App(_)) => true,
            (Section::Patterns, Job::Pattern(pattern)) => !pattern.is_for_memory(),
            (Section::Memory, Job::Workload(Workload::Skynet) | Job::Pattern(Pattern::Fib)) => true,
            (Section::Memory, Job::Pattern(pattern)) => pattern.is_for_memory(),
            _ => false,
        };
        self.jobs.iter().copied().filter(belongs).collect()
    }

    /// How often the case is run.
    pub fn rounds_of(&self, case: Case) -> usize {
        match case.job {
            // These take seconds each, and are there for the size of their memory.
            Job::Pattern(pattern) if pattern.is_for_memory() => 1,
            _ if Some(case) == self.million() => 1,
            Job::Workload(_) if case != self.case(case.runtime, case.job) => {
                self.rounds.min(FEWER_ROUNDS)
            }
            _ => self.rounds,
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
        let chosen = |&workload: &Workload| self.jobs.contains(&Job::Workload(workload));
        Workload::ALL.into_iter().filter(chosen).filter(|&w| w != Workload::Parked)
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

    /// gopark's cases with lanes shared, and not. So many tasks park that nearly all of them share, and
    /// so few that the kernel's limits hold where each lane needs a thread.
    pub fn lane_pairs(&self) -> Vec<[Case; 2]> {
        const MANY: Size = Size::new(10_000, 1);
        let sizes = [
            (Workload::Spawn, Size::new(1_000, 200)),
            (Workload::PingPong, Size::new(2, 300_000)),
            (Workload::Skynet, Size::new(10_000, 1)),
            (Workload::Parked, MANY),
        ];
        let sized = |(workload, size)| Some(Case { size, ..self.on_gopark(workload)? });
        let cold = sized((Workload::Parked, MANY)).map(|case| Case { job: Job::ColdStart, ..case });
        let shared = sizes.into_iter().filter_map(sized).chain(cold);
        shared.map(|shared| [shared, Case { share_lanes: false, ..shared }]).collect()
    }

    /// A cold start on each chosen runtime, for each number of tasks.
    pub fn cold_rows(&self) -> [Vec<Case>; 4] {
        [100, 1_000, 10_000, 100_000].map(|tasks| {
            let resize = |case| Case { size: Size::new(tasks, 1), ..case };
            self.row(Job::ColdStart).into_iter().map(resize).collect()
        })
    }

    /// A million parked tasks on gopark.
    pub fn million(&self) -> Option<Case> {
        let size = Size::new(1_000_000, 1);
        self.on_gopark(Workload::Parked).map(|base| Case { size, ..base })
    }

    fn on_gopark(&self, workload: Workload) -> Option<Case> {
        let chosen = self.runtimes.contains(&Runtime::Gopark)
            && self.jobs.contains(&Job::Workload(workload));
        chosen.then(|| self.case(Runtime::Gopark, Job::Workload(workload)))
    }
}

pub fn on_one_processor(case: Case) -> Case {
    Case { procs: 1, ..case }
}
