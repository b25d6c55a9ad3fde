//! The rules of keeping, which `docs/keeping.md` gives in full.
//!
//! Each always holds, unless the long-life test switches it off to show that it would notice.

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Rule {
    DropOnlyOnKnowledge,
    WithdrawalsCanBeUndone,
    RelyOnlyOnWhatIsThere,
    ChunksCanMove,
    RowsTravelWithAllContracts,
    RetentionKeepsASurvivor,
    SilenceIsAFault,
}

impl Rule {
    #[cfg(test)]
    pub(crate) const ALL: [Self; 7] = [
        Self::DropOnlyOnKnowledge,
        Self::WithdrawalsCanBeUndone,
        Self::RelyOnlyOnWhatIsThere,
        Self::ChunksCanMove,
        Self::RowsTravelWithAllContracts,
        Self::RetentionKeepsASurvivor,
        Self::SilenceIsAFault,
    ];

    pub(crate) fn holds(self) -> bool {
        #[cfg(test)]
        if let Some(machine) = super::simulation::current() {
            return machine.world().rule_off() != Some(self);
        }
        true
    }
}
