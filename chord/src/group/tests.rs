use std::time::{Duration, SystemTime};

use chordfs_test_runtime::simulated_test;

use super::*;
use crate::{CallError, Charter, Transport, sim::Network};

/// Members who all know each other. The first is the founder.
fn ring_of<const N: usize>() -> [Arc<Group>; N] {
    let key = |number: usize| Identity::from_secret([number as u8 + 1; 32]);
    let ring = Membership::found(Charter::default(), MemberId::of(&key(0))).unwrap();
    let groups = std::array::from_fn(|number| {
        Group::new(ring.clone(), key(number), key(number).peer_id(), Roster::default())
    });
    groups.iter().for_each(|group| group.enrol());
    converge(&groups);
    groups
}

fn converge(groups: &[Arc<Group>]) {
    for (one, other) in groups.iter().flat_map(|one| groups.iter().map(move |other| (one, other))) {
        one.absorb(&other.roster());
    }
    assert!(groups.iter().all(|group| group.roster() == groups[0].roster()));
}

fn expel(admin: &Group, member: &Group) -> Result<(), DecreeError> {
    admin.begin_epoch([member.member_id()].into(), false)
}

fn admitted<const N: usize>(groups: &[Arc<Group>; N]) -> [bool; N] {
    groups.each_ref().map(|group| groups[0].roster().admits(group.member_id()))
}

/// Signs an epoch that keeps only its author, whether or not the author has the right to do so.
fn usurp(group: &Group, follows: &Roster, others: &[&Group]) -> Arc<Statement> {
    let epoch = Epoch {
        remaining: [group.member_id()].into(),
        expelled: others.iter().map(|other| other.member_id()).collect(),
        expelled_hosts: BTreeSet::new(),
        ends_leases: true,
    };
    let follows = follows.authority.decrees.clone();
    Statement::new(&group.ring, &group.key, Content::Decree { follows, act: Act::Epoch(epoch) })
        .into()
}

fn ticket(inviter: &Group, expires: Option<SystemTime>) -> invitation::Ticket {
    let word = inviter.invite(expires, vec!["192.0.2.1:1".parse().unwrap()]).to_string();
    let Ok(Invitation::Voucher(voucher)) = word.parse() else { panic!("no voucher: {word}") };
    voucher.ticket
}

#[test]
fn admins_who_act_at_once_both_have_their_way() {
    let all = ring_of::<5>();
    all[0].appoint(all[1].member_id()).unwrap();
    converge(&all);
    expel(&all[0], &all[2]).unwrap();
    expel(&all[1], &all[3]).unwrap();
    converge(&all);
    assert_eq!(admitted(&all), [true, true, false, false, true]);
}

#[test]
fn an_expelled_admin_cannot_backdate_a_decree_and_its_earlier_ones_stand() {
    let all = ring_of::<4>();
    all[0].appoint(all[1].member_id()).unwrap();
    converge(&all);
    expel(&all[1], &all[2]).unwrap();
    converge(&all);
    let before = all[1].roster();
    expel(&all[0], &all[1]).unwrap();
    all[3].merge(None, vec![usurp(&all[1], &before, &[&all[0], &all[3]])]);
    converge(&all);
    assert_eq!(admitted(&all), [true, false, false, true]);
    assert!(all[3].roster().released().is_empty());
}

#[test]
fn nobody_expels_without_outranking() {
    let all = ring_of::<4>();
    assert_eq!(expel(&all[1], &all[2]), Err(DecreeError::NotAdmin));
    all[0].merge(None, vec![usurp(&all[1], &Roster::default(), &[&all[2]])]);
    assert!(!all[0].roster().has_epoch());
    [1, 2].into_iter().for_each(|at| all[0].appoint(all[at].member_id()).unwrap());
    converge(&all);
    for senior in [&all[0], &all[1], &all[2]] {
        assert_eq!(expel(&all[1], senior), Err(DecreeError::Outranked(senior.member_id())));
    }
    all[0].merge(None, vec![usurp(&all[1], &all[1].roster(), &[&all[0], &all[2]])]);
    assert_eq!(admitted(&all), [true, true, true, false]);
}

#[test]
fn a_statement_holds_only_unchanged_and_in_its_own_ring() {
    let ([founder, other], [foreigner]) = (ring_of(), ring_of());
    let bytes = usurp(&founder, &Roster::default(), &[&other]).to_bytes();
    assert!(Statement::verified(&founder.ring, &bytes).is_some());
    assert!(Statement::verified(&foreigner.ring, &bytes).is_none());
    for at in 0..bytes.len() {
        let mut forged = bytes.to_vec();
        forged[at] ^= 1;
        assert!(Statement::verified(&founder.ring, &forged).is_none(), "byte {at}");
    }
    let mut profile = Profile::default();
    profile.add_host(founder.member_id(), &founder.key);
    let claim = Statement::new(&other.ring, &other.key, Content::Profile(profile));
    assert!(Statement::verified(&founder.ring, &claim.to_bytes()).is_none());
}

#[test]
fn a_voucher_ends_with_its_time_or_its_epoch() {
    let all = ring_of::<3>();
    let [first, second, third] = [7, 8, 9].map(|n| MemberId::of(&Identity::from_secret([n; 32])));
    let past = ticket(&all[1], Some(SystemTime::now() - Duration::from_secs(5)));
    assert_eq!(all[0].redeem(&past, first).err(), Some(VoucherRefusal::Expired));
    all[0].begin_epoch(BTreeSet::new(), false).unwrap();
    converge(&all);
    let kept = ticket(&all[2], None);
    all[0].redeem(&kept, first).unwrap();
    // The member who is about to be expelled admits a second key of its own, before the admin hears
    // of it.
    all[2].redeem(&kept, second).unwrap();
    expel(&all[0], &all[2]).unwrap();
    converge(&all);
    assert_eq!([first, second].map(|id| all[1].roster().admits(id)), [true, false]);
    for void in [kept, ticket(&all[2], None)] {
        assert_eq!(all[1].redeem(&void, third).err(), Some(VoucherRefusal::Void));
    }
    let fresh = ticket(&all[1], None);
    assert_eq!(all[0].redeem(&fresh, all[2].member_id()).err(), Some(VoucherRefusal::Expelled));
}

#[test]
fn a_flood_of_keys_displaces_no_member() {
    let all = ring_of::<3>();
    let flood = (0..2 * Roster::MAX_MEMBERS as u32).map(|number| {
        let key = Identity::from_secret(blake3::hash(&number.to_be_bytes()).into());
        Statement::new(&all[0].ring, &key, Content::Profile(Profile::default())).into()
    });
    all[0].merge(None, flood.collect());
    assert_eq!(all[0].roster().statements.len(), Roster::CAPACITY);
    all[0].begin_epoch(BTreeSet::new(), false).unwrap();
    assert_eq!(admitted(&all), [true; 3]);
}

#[test]
fn a_full_roster_refuses_newcomers_and_puts_nobody_out() {
    let all = ring_of::<2>();
    all[0].begin_epoch(BTreeSet::new(), false).unwrap();
    converge(&all);
    let id = |n: usize| MemberId::of(&Identity::from_secret(blake3::hash(&n.to_be_bytes()).into()));
    let admissions = |numbers: std::ops::Range<usize>| {
        let (inviter, era) = (all[1].member_id(), all[1].roster().era());
        let admit = |number| Content::Admission { member: id(number), inviter, era };
        Vec::from_iter(numbers.map(|n| Statement::new(&all[1].ring, &all[1].key, admit(n)).into()))
    };
    all[0].merge(None, admissions(3..Roster::MAX_MEMBERS));
    converge(&all);
    // Each host gives the last place away, before it hears of the other's newcomer.
    let invite = ticket(&all[0], None);
    [0, 1].into_iter().for_each(|at| assert!(all[at].redeem(&invite, id(at)).is_ok()));
    converge(&all);
    assert_eq!(all[0].redeem(&invite, id(2)).err(), Some(VoucherRefusal::Full));
    // A member that runs a modified program can sign any number of admissions.
    all[0].merge(None, admissions(1000..1500));
    assert!((0..Roster::MAX_MEMBERS).all(|n| all[0].roster().admits(id(n)) == (n != 2)));
}

#[test]
fn an_admin_who_uses_up_the_decrees_can_still_be_expelled() {
    let all = ring_of::<3>();
    all[0].appoint(all[1].member_id()).unwrap();
    converge(&all);
    let resets = (0..1000).take_while(|_| all[1].begin_epoch(BTreeSet::new(), false).is_ok());
    assert_eq!(resets.count(), authority::MAX_DECREES - 1);
    converge(&all);
    expel(&all[0], &all[1]).unwrap();
    assert_eq!(admitted(&all), [true, false, true]);
}

#[simulated_test]
async fn a_host_that_dawdles_is_not_waited_for() {
    let (network, groups) = (Network::new(1), ring_of::<2>());
    let [admin, dawdler] = [0, 1].map(|at| {
        network.add_in_group(&Identity::from_secret([at as u8 + 1; 32]), groups[at].clone())
    });
    let host = dawdler.local();
    assert_eq!(groups[0].sync_with(&*admin, &host).await, Ok(true));
    // The slow host keeps sending bytes, so no single call reaches its idle timeout.
    network.set_uplink(host.id(), 5.try_into().ok());
    assert_eq!(groups[0].sync_with(&*admin, &host).await, Err(CallError::TimedOut));
}

/// Moves the member of `group` to the key `number`, with the recovery key `recovery`.
fn moved(group: &Group, number: u8, recovery: u8) -> Result<Arc<Group>, DecreeError> {
    let [key, recovery] = [number, recovery].map(|byte| Identity::from_secret([byte; 32]));
    let roster = group.move_to(&key, &recovery)?;
    Ok(Group::new(group.ring.clone(), key.clone(), key.peer_id(), Roster::clone(&roster)))
}

fn announce(group: &Group, recovery: u8) {
    group.announce_recovery_key(Identity::from_secret([recovery; 32]).peer_id());
}

#[test]
fn a_move_keeps_the_rank_and_voids_what_the_old_key_signs_afterwards() {
    let all = ring_of::<4>();
    announce(&all[0], 50);
    all[0].appoint(all[1].member_id()).unwrap();
    expel(&all[0], &all[3]).unwrap();
    converge(&all);
    let (before, new) = (all[0].roster(), moved(&all[0], 60, 50).unwrap());
    // The thief's decree reaches one host before the move does.
    all[2].merge(None, vec![usurp(&all[0], &before, &[&all[1], &all[2]])]);
    let all = [new, all[0].clone(), all[1].clone(), all[2].clone(), all[3].clone()];
    converge(&all);
    assert_eq!(admitted(&all), [true, false, true, true, false]);
    assert!(all[3].roster().released().is_empty());
    assert_eq!(expel(&all[1], &all[3]), Err(DecreeError::NotAdmin));
    expel(&all[0], &all[2]).unwrap();
}

#[test]
fn a_thief_can_neither_replace_a_pinned_key_nor_draw_the_member_into_another_lineage() {
    let all = ring_of::<3>();
    announce(&all[0], 50);
    announce(&all[2], 52);
    converge(&all);
    let thief = Group::new(all[0].ring.clone(), all[0].key.clone(), all[0].me, Roster::default());
    announce(&thief, 51);
    all[1].absorb(&moved(&thief, 61, 51).unwrap().roster());
    // The thief's accomplice moves to the stolen key, and from there to a key of its own.
    let [stolen, recovery] = [all[0].key.clone(), Identity::from_secret([52; 32])];
    let step = Content::move_to(
        &thief.ring,
        thief.member_id(),
        (all[2].member_id(), 1),
        [].into(),
        &recovery,
    );
    all[1].merge(None, vec![Statement::new(&thief.ring, &stolen, step).into()]);
    assert!(all.iter().all(|group| !all[1].roster().has_replaced(group.member_id())));
    let new = moved(&all[0], 60, 50).unwrap();
    all[1].absorb(&new.roster());
    assert!(all[1].roster().has_replaced(all[0].member_id()));
    assert!(all[1].roster().get(new.member_id()).unwrap().is_admin);
}

#[test]
fn a_member_cannot_escape_its_expulsion_by_moving() {
    let all = ring_of::<2>();
    announce(&all[1], 50);
    converge(&all);
    let new = moved(&all[1], 60, 50).unwrap();
    all[0].begin_epoch([all[1].member_id()].into(), true).unwrap();
    let all = [all[0].clone(), all[1].clone(), new];
    converge(&all);
    assert_eq!(admitted(&all), [true, false, false]);
    assert_eq!(all[0].roster().released().len(), 2);
}

#[test]
fn a_lease_key_is_voided_only_with_the_last_member_who_holds_it() {
    let (all, key) = (ring_of::<3>(), Identity::from_secret([70; 32]));
    assert!(
        all[1].add_lease_key(&key) && all[2].add_lease_key(&key) && !all[2].add_lease_key(&key)
    );
    converge(&all);
    for (member, is_void) in [(1, false), (2, true)] {
        all[0].begin_epoch([all[member].member_id()].into(), true).unwrap();
        assert_eq!(all[0].roster().released().contains(&MemberId::of(&key)), is_void);
    }
}
