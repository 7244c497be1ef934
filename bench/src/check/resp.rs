//! Replies, as a Redis client gets them.

use anyhow::{Result, bail};
use kcensus_codec::resp::Value;

use super::Reply;

impl TryFrom<&Value> for Reply {
    type Error = anyhow::Error;

    fn try_from(value: &Value) -> Result<Self> {
        Ok(match value {
            Value::Simple(text) if text == "OK" => Self::Ok,
            Value::Integer(number) => Self::Integer(*number),
            Value::Bulk(bytes) => Self::Value(Some(bytes.clone())),
            Value::Null => Self::Value(None),
            Value::Array(all) => Self::Many(all.iter().map(Self::try_from).collect::<Result<_>>()?),
            Value::Error(text) if text.contains("value is not an integer") => Self::NotAnInteger,
            Value::Error(text) if text == "ERR no such key" => Self::NoSuchKey,
            _ => bail!("the reply is {value:?}"),
        })
    }
}
