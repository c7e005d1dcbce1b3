use chordfs_blockstore::{Block, encode};

use super::{
    Striper,
    stripe::{PARITY_BLOCKS, Stripe},
};

fn random_blocks(
    rng: &mut fastrand::Rng,
    count: usize,
    lens: std::ops::Range<usize>,
) -> Vec<Block> {
    let block = |_| {
        let mut bytes = vec![0; rng.usize(lens.clone())];
        rng.fill(&mut bytes);
        Block::new(bytes.into())
    };
    (0..count).map(block).collect()
}

fn stripe_of(blocks: &[Block]) -> (Stripe, Vec<Block>) {
    let blocks: Vec<_> = blocks.iter().map(|block| (block.hash(), &block.data()[..])).collect();
    Stripe::encode(&blocks).unwrap()
}

#[test]
fn blocks_of_any_sizes_come_back_from_just_enough_parity_and_not_from_less_or_false() {
    let mut rng = fastrand::Rng::with_seed(1);
    for (count, lens) in [(1, 1..2), (2, 1..1 << 20), (40, 100_000..500_000), (1024, 1..3000)] {
        let blocks = random_blocks(&mut rng, count, lens);
        let (stripe, parity) = stripe_of(&blocks);
        assert_eq!(Stripe::decode(&encode(&stripe)).as_ref(), Some(&stripe));
        assert_eq!(stripe.verified_parity(&blocks).as_ref(), Some(&parity));
        let data: Vec<_> = blocks
            .iter()
            .enumerate()
            .map(|(at, block)| (at % 5 > 0).then(|| block.clone()))
            .collect();
        let needed = stripe.parity_needed(data.iter().map(Option::is_some));
        let last = |count: usize| -> Vec<_> {
            parity
                .iter()
                .enumerate()
                .map(|(at, block)| (at >= PARITY_BLOCKS - count).then(|| block.clone()))
                .collect()
        };
        let lost: Vec<_> = blocks.iter().step_by(5).cloned().collect();
        assert_eq!(stripe.rebuild(&data, &last(needed)), Some(lost));
        assert_eq!(stripe.rebuild(&data, &last(needed - 1)), None);
        let mut false_parity = last(needed);
        for block in false_parity.iter_mut().flatten() {
            *block = Block::new(block.data().iter().map(|_| rng.u8(..)).collect());
        }
        assert_eq!(stripe.rebuild(&data, &false_parity), Some(Vec::new()));
    }
}

#[test]
fn one_large_block_among_many_tiny_ones_fits_the_code() {
    let mut rng = fastrand::Rng::with_seed(1);
    let blocks =
        [random_blocks(&mut rng, 1023, 1..2), random_blocks(&mut rng, 1, 1 << 20..Block::MAX_LEN)]
            .concat();
    let (stripe, parity) = stripe_of(&blocks);
    let data: Vec<_> = blocks[..1023].iter().cloned().map(Some).chain([None]).collect();
    let parity: Vec<_> = parity.into_iter().map(Some).collect();
    assert_eq!(
        Stripe::decode(&encode(&stripe)).unwrap().rebuild(&data, &parity).unwrap(),
        blocks[1023..]
    );
}

#[test]
fn an_insert_changes_the_parity_of_few_stripes() {
    let mut rng = fastrand::Rng::with_seed(1);
    let stripes = |blocks: &[Block]| {
        let mut striper = Striper::default();
        let ended =
            blocks.iter().filter_map(|block| Some(striper.push(block).unwrap().first()?.hash()));
        ended.collect::<Vec<_>>()
    };
    let mut blocks = random_blocks(&mut rng, 20_000, 1..200);
    let before = stripes(&blocks);
    blocks.splice(1000..1000, random_blocks(&mut rng, 50, 1..200));
    let changed = stripes(&blocks).iter().filter(|stripe| !before.contains(stripe)).count();
    assert!(before.len() > 25 && (1..=4).contains(&changed), "{changed} of {}", before.len());
}
