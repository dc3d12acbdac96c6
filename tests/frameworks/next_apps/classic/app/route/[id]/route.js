import { cached, query } from "../../../origin";

export const dynamic = "force-static";

export async function GET(request, { params }) {
  const { id } = await params;
  return new Response(`<main>${await query(id, cached(id))}</main>`);
}
