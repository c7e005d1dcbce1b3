//! The attributes that `chordfs-test-runtime` exports in place of `#[tokio::test]`.

use proc_macro::{Delimiter, Group, TokenStream, TokenTree};

/// Runs an `async` test on one thread and a virtual clock.
#[proc_macro_attribute]
pub fn simulated_test(_arguments: TokenStream, function: TokenStream) -> TokenStream {
    run_on("simulated", function)
}

/// Runs an `async` test on one thread and the real clock.
#[proc_macro_attribute]
pub fn async_test(_arguments: TokenStream, function: TokenStream) -> TokenStream {
    run_on("current_thread", function)
}

/// Turns `async fn name() { body }` into `#[test] fn name() { runtime.block_on(async { body }) }`.
fn run_on(constructor: &str, function: TokenStream) -> TokenStream {
    let parse = |code: &str| code.parse::<TokenStream>().expect("valid Rust");
    let is_async =
        |token: &TokenTree| matches!(token, TokenTree::Ident(word) if word.to_string() == "async");
    let mut signature: Vec<_> = function.into_iter().filter(|token| !is_async(token)).collect();

    let mut future = parse("async");
    future.extend(signature.pop());
    let mut body = parse(&format!("::chordfs_test_runtime::Runtime::{constructor}().block_on"));
    body.extend([TokenTree::from(Group::new(Delimiter::Parenthesis, future))]);

    let mut test = parse("#[::core::prelude::v1::test]");
    test.extend(signature);
    test.extend([TokenTree::from(Group::new(Delimiter::Brace, body))]);
    test
}
