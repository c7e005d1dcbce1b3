//! Splitting text into search terms.
//!
//! A word is a run of letters and digits. Scripts that are written without spaces give runs that
//! nobody would type whole, so those are also cut into n-grams of one and two characters, as
//! Lucene's CJK analyzer does. That needs no dictionary.

use std::collections::BTreeSet;

use unicode_normalization::{UnicodeNormalization, char::is_combining_mark};

use crate::ParseError;

const MAX_WORDS: usize = 64;
/// The number of term tags that fit into one record together with the longest possible listing.
const MAX_TERMS: usize = 192;

/// A set of words, case-folded and Unicode-normalized.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Words(pub(crate) BTreeSet<String>);

impl Words {
    /// Collects the runs of letters and digits in `texts`. Fails unless there are 1 to 64 distinct
    /// words.
    pub fn new(texts: &[impl AsRef<str>]) -> Result<Self, ParseError> {
        let mut words = BTreeSet::new();
        for text in texts {
            let folded = caseless::default_case_fold_str(&text.as_ref().nfkd().collect::<String>());
            let folded: String = folded.nfkc().collect();
            let runs = folded
                .split(|letter: char| !letter.is_alphanumeric() && !is_combining_mark(letter));
            words.extend(runs.filter(|word| !word.is_empty()).map(String::from));
        }
        match words.len() {
            1..=MAX_WORDS => Ok(Self(words)),
            count => Err(ParseError(format!(
                "expected 1 to {MAX_WORDS} words of letters or digits, and found {count}"
            ))),
        }
    }

    /// What a publication is indexed under: the words, then their parts, then single characters.
    pub(crate) fn terms(&self) -> Vec<String> {
        let parts = self.0.iter().flat_map(|word| parts(word));
        let letters =
            self.0.iter().flat_map(|word| word.chars()).filter(|letter| is_unspaced(*letter));
        let mut seen = BTreeSet::new();
        let all = self.0.iter().cloned().chain(parts).chain(letters.map(String::from));
        all.filter(|term| seen.insert(term.clone())).take(MAX_TERMS).collect()
    }
}

/// Splits `word` into the terms under which any text that contains it is indexed: each pair of
/// adjacent characters in a script without spaces, and each run of other characters in between.
/// Returns no terms if `word` contains no such script.
pub(crate) fn parts(word: &str) -> Vec<String> {
    let letters: Vec<_> = word.chars().collect();
    if !letters.iter().copied().any(is_unspaced) {
        return Vec::new();
    }
    let runs = letters.chunk_by(|a, b| is_unspaced(*a) == is_unspaced(*b));
    let terms = runs.flat_map(|run| {
        run.windows(if is_unspaced(run[0]) { run.len().min(2) } else { run.len() })
    });
    terms.map(String::from_iter).collect()
}

/// Whether `letter` belongs to a script that is written without spaces. Korean has spaces, but is
/// included because it joins particles and compounds to its words.
fn is_unspaced(letter: char) -> bool {
    matches!(u32::from(letter),
        0x0e00..=0x109f // Thai, Lao, Tibetan, Myanmar
        | 0x1780..=0x17ff // Khmer
        | 0x1950..=0x1aaf // Tai Le, New Tai Lue, Buginese, Tai Tham
        | 0x1b00..=0x1b7f // Balinese
        | 0x2e80..=0x9fff // kana, Bopomofo, Han
        | 0xa000..=0xa4cf // Yi
        | 0xa980..=0xaadf // Javanese, Cham, Tai Viet, more of Myanmar
        | 0xac00..=0xd7a3 // Hangul
        | 0xf900..=0xfaff | 0x1aff0..=0x1b16f | 0x20000..=0x3ffff // more kana and Han
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn case_form_and_punctuation_do_not_matter() {
        let plain = Words::new(&["überwald strasse file 2 σίσυφος"]).unwrap();
        assert_eq!(Words::new(&["U\u{308}BERWALD,Straße", "ﬁle-２", "ΣΊΣΥΦΟΣ"]).unwrap(), plain);
        assert_ne!(Words::new(&["uberwald"]).unwrap(), Words::new(&["überwald"]).unwrap());
        assert!(Words::new(&["--"]).is_err());
        assert!(plain.terms().iter().eq(&plain.0), "spaced scripts are indexed as in format 1");
    }

    #[test]
    fn a_word_inside_an_unspaced_text_has_only_terms_that_the_text_has() {
        for (text, inside) in [
            ("大阪の地図2025.zip", &["大阪", "地図", "図", "の地図2025", "2025"][..]),
            ("แผนที่กรุงเทพ", &["กรุงเทพ", "แผนที่"]),
            ("ﾃｽﾄデータ", &["テスト"]),
            ("서울의지도", &["서울"]),
            ("ផែនទីភ្នំពេញ", &["ភ្នំពេញ"]),
        ] {
            let terms = Words::new(&[text]).unwrap().terms();
            for word in inside {
                let wanted = Some(parts(word)).filter(|parts| !parts.is_empty());
                let wanted = wanted.unwrap_or_else(|| vec![word.to_string()]);
                assert!(wanted.iter().all(|part| terms.contains(part)), "{word} in {terms:?}");
            }
        }
        assert!(!Words::new(&["大阪"]).unwrap().terms().contains(&parts("阪大")[0]));
    }
}
