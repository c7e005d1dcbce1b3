//! The fuzz targets, on their saved inputs and on seeded changes to those.

use std::{fs, path::Path};

use chordfs_tests::{fuzz::TARGETS, trees::files_in};

#[test]
fn saved_inputs_and_changes_to_them_do_no_harm() {
    for (name, target) in TARGETS {
        let mut paths =
            files_in(&Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz/regressions").join(name));
        paths.sort();
        let inputs: Vec<_> = paths.iter().map(|path| fs::read(path).unwrap()).collect();
        inputs.iter().for_each(|input| target(input));
        for seed in 0..100 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut input = rng.choice(&inputs).unwrap().clone();
            let at = rng.usize(..input.len());
            input.splice(at..at + rng.usize(..2), (0..rng.usize(..3)).map(|_| rng.u8(..)));
            println!("{name}, seed {seed}");
            target(&input);
        }
    }
}
