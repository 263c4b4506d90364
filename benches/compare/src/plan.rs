//! The part of the comparison that the command line has chosen.

use crate::case::{Case, Job, Runtime};
use crate::sections::Section;

pub struct Plan {
    pub sections: Vec<&'static Section>,
    pub jobs: Vec<Job>,
    /// The chosen ones of [`Runtime::PLAIN`].
    pub runtimes: Vec<Runtime>,
    pub procs: u64,
    pub rounds: u64,
    /// How many threads compute beside the cases, as other programs would.
    pub busy: u64,
    /// Where to write the chart.
    pub chart: Option<String>,
}

impl Plan {
    /// Every case of one round. Cases that are compared with each other are neighbours.
    pub fn cases(&self) -> Vec<Case> {
        let mut cases = Vec::new();
        for section in &self.sections {
            for job in self.rows(section) {
                cases.extend(self.columns(section).iter().map(|&runtime| self.case(runtime, job)));
            }
        }
        cases
    }

    pub fn rows(&self, section: &Section) -> Vec<Job> {
        section.jobs.iter().copied().filter(|job| self.jobs.contains(job)).collect()
    }

    pub fn columns(&self, section: &Section) -> Vec<Runtime> {
        let is_chosen = |runtime: &Runtime| self.runtimes.contains(&runtime.plain());
        section.columns.iter().copied().filter(is_chosen).collect()
    }

    pub fn case(&self, runtime: Runtime, job: Job) -> Case {
        Case::new(runtime, job, self.procs)
    }
}
