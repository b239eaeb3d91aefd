#![no_main]

use srm_core::message::{Instruction, Request};
use srm_core::reply::Reply;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&header, data)) = data.split_first_chunk() else { return };
    let Ok(instruction) = Instruction::from_header(header) else { return };
    drop(srm_core::handshake::annotate_command(instruction, data));
    drop(srm_core::handshake::annotate_answer(instruction, data));
    if let (_, Ok(request)) = Request::annotate(instruction, header[2], data)
        && let Ok(command) = request.to_command()
    {
        assert_eq!(Request::decode(instruction, header[2], &command.data), Ok(request));
    }
    if let (_, Ok(reply)) = Reply::annotate(instruction, data)
        && let Ok(bytes) = reply.to_bytes()
    {
        assert_eq!(Reply::decode(instruction, &bytes), Ok(reply));
    }
});
