//! Compiles the gRPC contract with protox, so that no system `protoc` is needed.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    #[cfg(feature = "client")]
    compile_protos()?;
    Ok(())
}

#[cfg(feature = "client")]
fn compile_protos() -> Result<(), Box<dyn std::error::Error>> {
    let mut compiler = protox::Compiler::new(["proto"])?;
    // Source info carries the comments that `grpcurl describe` prints.
    compiler.include_source_info(true).include_imports(true);
    compiler
        .open_files(["cache", "admin", "cluster"].map(|it| format!("warmcache/v1/{it}.proto")))?;

    let out_dir = std::path::PathBuf::from(std::env::var("OUT_DIR")?);
    std::fs::write(out_dir.join("descriptors.bin"), compiler.encode_file_descriptor_set())?;

    tonic_prost_build::configure()
        .build_server(cfg!(feature = "server"))
        // The server answers some methods straight from their streams.
        .generate_default_stubs(true)
        .bytes(".")
        .compile_fds(compiler.file_descriptor_set())?;

    // Apart, so that reflection shows only what is meant for clients.
    if cfg!(feature = "server") {
        // It imports the hand-over's.
        let between_servers = protox::compile(["warmcache/peer/v1/peer.proto"], ["proto"])?;
        tonic_prost_build::configure().bytes(".").compile_fds(between_servers)?;
    }
    Ok(())
}
