//! Generates the stubs as any user of the server would.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=../proto");
    let descriptors = protox::compile(["warmcache/v1/admin.proto"], ["../proto"])?;
    Ok(tonic_prost_build::configure()
        .generate_default_stubs(true)
        .bytes(".")
        .compile_fds(descriptors)?)
}
