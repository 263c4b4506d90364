//! Who waits for whom, among tasks that wait for locks.

use super::dump::TaskInfo;
use std::collections::HashMap;

/// The wait-for graph of a dump. Its nodes are the places in the list of tasks, which is sorted by id.
pub(super) struct Graph<'a> {
    tasks: &'a [TaskInfo],
    /// By lock, the first task that waits for the whole of it.
    writers: HashMap<usize, usize>,
}

impl Graph<'_> {
    pub(super) fn of(tasks: &[TaskInfo]) -> Graph<'_> {
        let waits = tasks
            .iter()
            .enumerate()
            .rev()
            .filter_map(|(index, task)| Some((task.lock.as_ref()?, index)));
        let writers =
            waits.filter(|(wait, _)| !wait.shared).map(|(wait, index)| (wait.lock, index));
        Graph { tasks, writers: writers.collect() }
    }

    /// If only readers hold the lock that `task` wants to read: the waiting writer that keeps it out.
    pub(super) fn writer_ahead_of(&self, task: &TaskInfo) -> Option<usize> {
        let wait = task.lock.as_ref()?;
        let among_readers = wait.shared && wait.holders.iter().all(|holder| holder.shared);
        self.writers.get(&wait.lock).copied().filter(|_| among_readers)
    }

    fn waited_for_by(&self, index: usize) -> Vec<usize> {
        let task = &self.tasks[index];
        let place = |(id, _)| self.tasks.binary_search_by_key(&id, |task| Some(task.id())).ok();
        match self.writer_ahead_of(task) {
            Some(writer) => vec![writer],
            None => task.lock_holders().filter_map(place).collect(),
        }
    }
}

/// Cycles that have no task in common, by a depth-first search that needs no recursion.
pub(super) fn cycles(tasks: &[TaskInfo]) -> Vec<Vec<usize>> {
    #[derive(Clone, Copy)]
    enum Mark {
        Unseen,
        OnPath(usize),
        Done,
    }
    let (graph, mut marks, mut cycles) =
        (Graph::of(tasks), vec![Mark::Unseen; tasks.len()], Vec::new());
    for start in (0..tasks.len()).filter(|&index| tasks[index].lock.is_some()) {
        // Each task on the path, and those that it waits for and that are yet to be followed.
        let mut path: Vec<(usize, Vec<usize>)> = Vec::new();
        let mut next = Some(start);
        loop {
            match next.map(|index| (index, marks[index])) {
                Some((index, Mark::Unseen)) => {
                    marks[index] = Mark::OnPath(path.len());
                    path.push((index, graph.waited_for_by(index)));
                }
                Some((_, Mark::OnPath(depth))) => {
                    let cycle: Vec<_> = path.drain(depth..).map(|(index, _)| index).collect();
                    cycle.iter().for_each(|&index| marks[index] = Mark::Done);
                    cycles.push(cycle);
                }
                Some((_, Mark::Done)) => {}
                None => path.pop().into_iter().for_each(|(index, _)| marks[index] = Mark::Done),
            }
            let Some((_, others)) = path.last_mut() else { break };
            next = others.pop();
        }
    }
    cycles
}
