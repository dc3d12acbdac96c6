// The app's database is the test's own HTTP server, which a build does without.
export async function query(name, options) {
  if (!process.env.ORIGIN) return "from the build";
  const response = await fetch(`${process.env.ORIGIN}/${name}`, options);
  if (!response.ok) throw new Error(`the origin answered ${response.status}`);
  return response.text();
}

export const cached = (...tags) => ({ cache: "force-cache", next: { tags } });
