//! Just enough gRPC over HTTP/2 (RFC 9113, RFC 7541) to pipeline etcd's `Put`. It costs far less
//! than a general client would, which leaves the cores to etcd.

use std::collections::VecDeque;
use std::io::{self, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use kcensus_engine::client::{Options, dial};

use crate::load::closed::{Answers, Pipe};
use crate::load::key_name;

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RESET: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const GO_AWAY: u8 = 7;
const WINDOW_UPDATE: u8 = 8;

const END_STREAM: u8 = 1;
const ACK: u8 = 1;
const END_HEADERS: u8 = 4;

const FRAME_HEADER_BYTES: usize = 9;
const INITIAL_WINDOW_BYTES: usize = 65_535;
/// More than the replies of any one run, so it is granted once.
const RECEIVE_WINDOW_BYTES: u32 = 1 << 30;

/// POST and http from the static table, then four fields that enter the dynamic table.
const FIRST_HEADERS: &[u8] = b"\x83\x86\x44\x14/etcdserverpb.KV/Put\x41\x04etcd\
    \x5f\x10application/grpc\x40\x02te\x08trailers";
const SAME_HEADERS: &[u8] = b"\x83\x86\xc1\xc0\xbf\xbe";

pub(super) struct EtcdPipe {
    stream: BufReader<TcpStream>,
    output: Vec<u8>,
    /// A `PutRequest` in its gRPC envelope; only the key changes.
    message: Vec<u8>,
    /// Keys that wait for the server to open its window.
    waiting: VecDeque<u64>,
    window_bytes: usize,
    next_stream: u32,
}

impl EtcdPipe {
    const KEY_OFFSET: usize = 7;

    /// The value must fit one frame of 16 KiB.
    pub fn connect(address: SocketAddr, value_size: usize) -> io::Result<Self> {
        let mut output = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".to_vec();
        write_frame(&mut output, SETTINGS, 0, 0, &[]);
        write_frame(&mut output, WINDOW_UPDATE, 0, 0, &RECEIVE_WINDOW_BYTES.to_be_bytes());
        // Field 1 is the key and field 2 the value, whose length is a two-byte varint.
        let value_length = [0x80 | (value_size & 0x7f) as u8, (value_size >> 7) as u8];
        let request =
            [&[0x0a, 8][..], &key_name(0), &[0x12], &value_length, &vec![b'v'; value_size]]
                .concat();
        Ok(Self {
            stream: BufReader::with_capacity(
                64 << 10,
                dial(&address.to_string(), Options::default().timeout)?,
            ),
            output,
            message: [&[0][..], &(request.len() as u32).to_be_bytes(), &request].concat(),
            waiting: VecDeque::new(),
            window_bytes: INITIAL_WINDOW_BYTES,
            next_stream: 1,
        })
    }

    fn send(&mut self) -> io::Result<()> {
        while self.window_bytes >= self.message.len()
            && let Some(key) = self.waiting.pop_front()
        {
            let headers = if self.next_stream == 1 { FIRST_HEADERS } else { SAME_HEADERS };
            self.message[Self::KEY_OFFSET..][..8].copy_from_slice(&key_name(key));
            write_frame(&mut self.output, HEADERS, END_HEADERS, self.next_stream, headers);
            write_frame(&mut self.output, DATA, END_STREAM, self.next_stream, &self.message);
            self.window_bytes -= self.message.len();
            self.next_stream += 2;
        }
        self.stream.get_mut().write_all(&self.output)?;
        self.output.clear();
        Ok(())
    }

    /// A call that fails ends without a message, so each message is one success.
    fn receive_frame(&mut self, answers: &mut Answers) -> io::Result<()> {
        let mut header = [0; FRAME_HEADER_BYTES];
        self.stream.read_exact(&mut header)?;
        let [high, middle, low, kind, flags, ..] = header;
        let for_connection = header[5..] == [0; 4];
        let mut payload = vec![0; u32::from_be_bytes([0, high, middle, low]) as usize];
        self.stream.read_exact(&mut payload)?;
        match (kind, payload.as_slice()) {
            (DATA, [_, ..]) => answers.succeeded += 1,
            (HEADERS, _) if flags & END_STREAM != 0 => answers.finished += 1,
            (SETTINGS, _) if flags & ACK == 0 => {
                write_frame(&mut self.output, SETTINGS, ACK, 0, &[])
            }
            (PING, _) if flags & ACK == 0 => write_frame(&mut self.output, PING, ACK, 0, &payload),
            (WINDOW_UPDATE, &[a, b, c, d]) if for_connection => {
                self.window_bytes += u32::from_be_bytes([a, b, c, d]) as usize;
            }
            // No error: a server may close a call this way after its reply (RFC 9113, 8.1).
            (RESET, [0, 0, 0, 0]) => {}
            (RESET, &[a, b, c, d]) | (GO_AWAY, &[_, _, _, _, a, b, c, d, ..]) => {
                let code = u32::from_be_bytes([a, b, c, d]);
                return Err(io::Error::other(format!("etcd broke off with HTTP/2 error {code}")));
            }
            _ => {}
        }
        Ok(())
    }
}

impl Pipe for EtcdPipe {
    fn put(&mut self, key: u64) {
        self.waiting.push_back(key);
    }

    fn exchange(&mut self) -> io::Result<Answers> {
        self.send()?;
        let mut answers = Answers::default();
        self.receive_frame(&mut answers)?;
        while !self.stream.buffer().is_empty() {
            self.receive_frame(&mut answers)?;
        }
        Ok(answers)
    }
}

fn write_frame(output: &mut Vec<u8>, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
    output.extend_from_slice(&(payload.len() as u32).to_be_bytes()[1..]);
    output.extend_from_slice(&[kind, flags]);
    output.extend_from_slice(&stream.to_be_bytes());
    output.extend_from_slice(payload);
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use super::*;

    /// What a pipe makes of a whole reply that is followed by one more frame.
    fn reply_then(kind: u8, stream: u32, payload: &[u8]) -> io::Result<(u64, u64)> {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut pipe = EtcdPipe::connect(listener.local_addr().unwrap(), 8).unwrap();
        let (mut server, _) = listener.accept().unwrap();
        let mut frames = Vec::new();
        write_frame(&mut frames, DATA, 0, 1, &[0; 5]);
        write_frame(&mut frames, HEADERS, END_HEADERS | END_STREAM, 1, &[]);
        write_frame(&mut frames, kind, 0, stream, payload);
        server.write_all(&frames).unwrap();
        let mut answers = Answers::default();
        (0..3).try_for_each(|_| pipe.receive_frame(&mut answers))?;
        Ok((answers.finished, answers.succeeded))
    }

    #[test]
    fn a_reset_without_an_error_leaves_the_reply_standing() {
        assert_eq!(reply_then(RESET, 1, &[0; 4]).unwrap(), (1, 1));
    }

    #[test]
    fn a_refused_call_and_a_closed_connection_name_their_errors() {
        let refused = reply_then(RESET, 3, &[0, 0, 0, 7]).unwrap_err();
        assert_eq!(refused.to_string(), "etcd broke off with HTTP/2 error 7");
        let closed = reply_then(GO_AWAY, 0, b"\0\0\0\x01\0\0\0\x0btoo_many_pings").unwrap_err();
        assert_eq!(closed.to_string(), "etcd broke off with HTTP/2 error 11");
    }
}
