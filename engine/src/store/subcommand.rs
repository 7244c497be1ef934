//! What the commands that have subcommands share.

use kcensus_codec::resp::Writer;

use super::error::Error;
use super::syntax::Keyword;

/// The error for a subcommand that matched nothing: it has the wrong arity if it is among `known`.
pub(crate) fn bad_subcommand(command: &str, word: &[u8], known: &[&str]) -> Error {
    let keyword = Keyword::new(word);
    if known.contains(&keyword.as_str()) {
        let name = format!("{command}|{}", keyword.as_str());
        return Error::Described(Error::Arity.text(&name).into_owned());
    }
    let text = format!("ERR unknown subcommand '{{}}'. Try {} HELP.", command.to_uppercase());
    Error::quoting(&text, word)
}

pub(crate) fn help(command: &str, known: &[&str], reply: &mut Writer<'_>) {
    reply.array(known.len());
    known.iter().for_each(|name| reply.simple(&format!("{command} {name}").to_uppercase()));
}
