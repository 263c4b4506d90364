//! Tasks as the scheduler knows them: their records, their stacks and the switch onto those.

pub(crate) mod arena;
pub(crate) mod coroutine;
pub(crate) mod current;
pub(crate) mod equip;
pub(crate) mod job;
pub(crate) mod local;
pub(crate) mod packet;
pub(crate) mod panics;
pub(crate) mod record;
pub(crate) mod running;
pub(crate) mod scope;
pub(crate) mod spans;
pub(crate) mod stash;
pub(crate) mod turn;
