//! Pinning a worker to a core, and undoing it for whatever the worker starts.

use core_affinity::CoreId;
use std::io;

/// The cores that the thread which built a runtime could use.
pub struct Cores {
    ids: Vec<CoreId>,
}

impl Cores {
    /// Those that the caller may use now.
    pub fn of_this_thread() -> io::Result<Cores> {
        match core_affinity::get_core_ids() {
            Some(ids) if !ids.is_empty() => Ok(Cores { ids }),
            _ => {
                Err(io::Error::other("pin_cores: the kernel does not tell which cores we may use"))
            }
        }
    }

    /// Confines this thread to one core. A core that was taken from the process since is no error:
    /// the thread then stays as it is.
    pub fn pin(&self, index: usize) {
        core_affinity::set_for_current(self.ids[index % self.ids.len()]);
    }

    /// Gives this thread all the cores again.
    pub fn unpin(&self) {
        super::os::set_cores(self.ids.iter().map(|core| core.id));
    }
}

crate::opaque_debug!(Cores);
