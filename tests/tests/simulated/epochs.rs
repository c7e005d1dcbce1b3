//! Expelling amid crashes and partitions.

use anyhow::Result;
use chordfs_tests::epochs;

#[test]
fn two_admins_amid_faults_end_in_one_ring_with_every_expulsion_in_force() -> Result<()> {
    let expelled = (1..=30).map(epochs::run).sum::<Result<usize>>()?;
    assert!(expelled > 30, "the schedules expelled only {expelled}");
    Ok(())
}
