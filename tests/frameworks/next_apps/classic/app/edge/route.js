export const runtime = "edge";

export function GET() {
  return new Response("<main>edge</main>");
}
